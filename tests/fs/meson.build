subdir('fuse')
subdir('nbd')

test('fs',
  executable('fs_test', 'filesystem_test.cpp', 'image_test.cpp',
    dependencies: [test_store_dep, gtest_dep], override_options: test_options),
  suite: 'unit', timeout: 120)
