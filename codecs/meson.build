codecs_sources = files(
  'compressor.cpp',
  'dictionary.cpp',
  'encoder_cache.cpp',
  'method_table.cpp',
  'policy.cpp',
  'x86_filter.cpp',
  'learning/learner.cpp',
  'learning/reservoir.cpp',
  'learning/segment_picker.cpp',
  'learning/sub_blocks.cpp',
  'learning/trainer.cpp',
  'selection/candidate_pool.cpp',
  'selection/lot.cpp',
  'selection/page_class.cpp',
  'selection/rules.cpp',
  'selection/selector.cpp',
  'selection/sketch.cpp',
)
method_sources = files(
  'methods/arith.cpp',
  'methods/bitsplit.cpp',
  'methods/fill.cpp',
  'methods/lz4.cpp',
  'methods/lzrun.cpp',
  'methods/lzw.cpp',
  'methods/mask.cpp',
  'methods/raw.cpp',
  'methods/records.cpp',
  'methods/rle.cpp',
  'methods/zstd.cpp',
  'methods/zstd_x86.cpp',
)
# GCC unrolls and vectorises these loops only at -O3.
loops_lib = static_library('dictfs_codec_loops',
  'methods/bitsplit_transform.cpp',
  'methods/records_decoder.cpp',
  'methods/records_huffman.cpp',
  'page_statistics.cpp',
  'vector/avx2.cpp',
  'vector/avx512.cpp',
  'vector/kernels.cpp',
  'vector/padding.cpp',
  'vector/portable.cpp',
  dependencies: [base_dep],
  override_options: get_option('optimization') == '2' ? ['optimization=3'] : [])

built_in_dictionaries = custom_target('built_in_dictionaries',
  input: files(
    'built_in/database.txt',
    'built_in/executable.txt',
    'built_in/json.txt',
    'built_in/log.txt',
    'built_in/markup.txt',
    'built_in/source.txt',
    'built_in/text.txt',
  ),
  output: 'built_in_dictionaries.cpp',
  command: [find_program('built_in/generate.py'), '@OUTPUT@', '@INPUT@'])

codecs_lib = static_library('dictfs_codecs', codecs_sources, method_sources, built_in_dictionaries,
  link_whole: loops_lib,
  dependencies: [base_dep, lz4_dep, zstd_dep])
codecs_dep = declare_dependency(link_with: codecs_lib, dependencies: [base_dep])
