test('methods',
  executable('methods_test', 'method_formats_test.cpp', 'methods_test.cpp',
    dependencies: [codecs_dep, sample_data_dep, gtest_dep], override_options: test_options),
  suite: 'unit', timeout: 240)
