control_lib = static_library('dictfs_control',
  'call_threads.cpp',
  'client.cpp',
  'connection.cpp',
  'dictionary_operations.cpp',
  'operations.cpp',
  'protocol.cpp',
  'rendezvous.cpp',
  'report_operations.cpp',
  'server.cpp',
  'upkeep_operations.cpp',
  dependencies: [fs_dep, report_dep, asio_dep, json_dep],
  cpp_pch: precompiled_header)
control_dep = declare_dependency(link_with: control_lib, dependencies: [fs_dep, report_dep, json_dep])
