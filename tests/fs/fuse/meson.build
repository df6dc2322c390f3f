test('fuse',
  executable('fuse_test', 'escort_test.cpp',
    dependencies: [fuse_front_dep, gtest_dep], override_options: test_options),
  suite: 'unit')
