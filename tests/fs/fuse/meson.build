test('fuse',
  executable('fuse_test', 'refused_writes_test.cpp', 'wire_test.cpp',
    dependencies: [fuse_front_dep, test_store_dep, gtest_dep], override_options: test_options),
  suite: 'unit')
