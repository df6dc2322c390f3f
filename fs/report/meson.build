report_lib = static_library('dictfs_report',
  'dry_run.cpp',
  'file_pages.cpp',
  'forecast.cpp',
  'host_tree.cpp',
  'page_counter.cpp',
  'run_cache.cpp',
  'usage.cpp',
  dependencies: [fs_dep],
  override_options: fs_options,
  cpp_pch: precompiled_header)
report_dep = declare_dependency(link_with: report_lib, dependencies: [fs_dep])
