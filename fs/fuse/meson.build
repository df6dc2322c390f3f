fuse_front_lib = static_library('dictfs_fuse',
  'attribute_handlers.cpp',
  'courier.cpp',
  'escort.cpp',
  'file_handlers.cpp',
  'kernel_cache.cpp',
  'name_handlers.cpp',
  'request.cpp',
  'request_loop.cpp',
  'session.cpp',
  'wire.cpp',
  dependencies: [fs_dep, fuse_dep],
  cpp_pch: precompiled_header)
fuse_front_dep = declare_dependency(link_with: fuse_front_lib, dependencies: [fs_dep])
