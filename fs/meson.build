# Under a sanitizer, optimising this layer takes far longer than its tests run.
is_only_checked = get_option('b_sanitize') != 'none' and not get_option('fuzzers')
fs_options = is_only_checked ? ['optimization=0'] : []

fs_lib = static_library('dictfs_fs',
  'acl.cpp',
  'attributes.cpp',
  'browser.cpp',
  'clone.cpp',
  'contents.cpp',
  'extract.cpp',
  'extract_content.cpp',
  'extract_target.cpp',
  'flags.cpp',
  'holds.cpp',
  'import/host_source.cpp',
  'import/importer.cpp',
  'import/item_stream.cpp',
  'import/stored_source.cpp',
  'import/tree_item.cpp',
  'import/tree_walk.cpp',
  'names.cpp',
  'node.cpp',
  'receive.cpp',
  dependencies: [store_dep],
  override_options: fs_options,
  cpp_pch: precompiled_header)
fs_dep = declare_dependency(link_with: fs_lib, dependencies: [store_dep])

subdir('fuse')
subdir('report')
subdir('control')
subdir('nbd')
