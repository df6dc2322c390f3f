codecs_sources = files(
  'compressor.cpp',
  'dictionary.cpp',
  'encoder_cache.cpp',
  'method_table.cpp',
  'policy.cpp',
)
method_sources = files(
  'methods/arith.cpp',
  'methods/bitsplit.cpp',
  'methods/bitsplit_transform.cpp',
  'methods/fill.cpp',
  'methods/lz4.cpp',
  'methods/lzrun.cpp',
  'methods/lzw.cpp',
  'methods/mask.cpp',
  'methods/raw.cpp',
  'methods/records.cpp',
  'methods/records_decoder.cpp',
  'methods/records_huffman.cpp',
  'methods/rle.cpp',
  'methods/zstd.cpp',
  'page_statistics.cpp',
  'vector/avx2.cpp',
  'vector/avx512.cpp',
  'vector/kernels.cpp',
  'vector/padding.cpp',
  'vector/portable.cpp',
)

codecs_lib = static_library('dictfs_codecs', codecs_sources, method_sources,
  dependencies: [base_dep, lz4_dep, zstd_dep])
codecs_dep = declare_dependency(link_with: codecs_lib, dependencies: [base_dep])
