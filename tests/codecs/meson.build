test('methods',
  executable('methods_test', 'method_formats_test.cpp', 'methods_test.cpp', 'x86_filter_test.cpp',
    dependencies: [codecs_dep, sample_data_dep, gtest_dep], override_options: test_options),
  suite: 'unit', timeout: 240)
test('compressor',
  executable('compressor_test', 'candidate_pool_test.cpp', 'dictionary_test.cpp',
    'groups_test.cpp', 'learning_test.cpp', 'lzarith_test.cpp', 'policy_test.cpp',
    'selector_test.cpp',
    dependencies: [codecs_dep, sample_data_dep, gtest_dep, zstd_dep],
    override_options: test_options),
  suite: 'unit', timeout: 240)
