nbd_lib = static_library('dictfs_nbd',
  'conversation.cpp',
  'file_disk.cpp',
  'handshake.cpp',
  'listener.cpp',
  'request_parser.cpp',
  'responder.cpp',
  'server.cpp',
  dependencies: [fs_dep, asio_dep])
nbd_dep = declare_dependency(link_with: nbd_lib, dependencies: [fs_dep])
