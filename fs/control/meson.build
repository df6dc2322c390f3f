control_lib = static_library('dictfs_control',
  'client.cpp',
  'operations.cpp',
  'protocol.cpp',
  'server.cpp',
  'upkeep_operations.cpp',
  dependencies: [fs_dep, asio_dep, json_dep])
control_dep = declare_dependency(link_with: control_lib, dependencies: [fs_dep, json_dep])
