test('nbd',
  executable('nbd_test', 'conversation_test.cpp', 'file_disk_test.cpp', 'listener_test.cpp',
    'server_test.cpp',
    dependencies: [nbd_dep, test_store_dep, gtest_dep], override_options: test_options),
  suite: 'unit', timeout: 120)
