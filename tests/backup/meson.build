test('backup',
  executable('backup_test', 'backup_test.cpp',
    dependencies: [store_rig_dep, streams_dep], override_options: test_options),
  suite: 'unit', timeout: 300)
