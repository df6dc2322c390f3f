base_lib = static_library('dictfs_base',
  'error.cpp',
  'log.cpp',
  'text.cpp',
  include_directories: root_include,
  dependencies: [fmt_dep, spdlog_dep])
base_dep = declare_dependency(
  link_with: base_lib,
  include_directories: root_include,
  dependencies: [fmt_dep, threads_dep])
