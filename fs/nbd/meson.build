nbd_lib = static_library('dictfs_nbd',
  'conversation.cpp',
  'file_disk.cpp',
  'handshake.cpp',
  'listener.cpp',
  'request_parser.cpp',
  'responder.cpp',
  'server.cpp',
  'serving.cpp',
  'tcp_address.cpp',
  dependencies: [control_dep, asio_dep],
  cpp_args: private_parts,
  cpp_pch: precompiled_header)
nbd_dep = declare_dependency(link_with: nbd_lib, dependencies: [control_dep])
