codecs_sources = files(
  'compressor.cpp',
  'dictionary.cpp',
  'encoder_cache.cpp',
  'method_table.cpp',
  'policy.cpp',
)
method_sources = files(
  'methods/fill.cpp',
  'methods/lz4.cpp',
  'methods/raw.cpp',
  'methods/zstd.cpp',
)

codecs_lib = static_library('dictfs_codecs', codecs_sources, method_sources,
  dependencies: [base_dep, lz4_dep, zstd_dep])
codecs_dep = declare_dependency(link_with: codecs_lib, dependencies: [base_dep])
