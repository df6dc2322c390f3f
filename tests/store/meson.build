test('store',
  executable('store_test',
    'crash_test.cpp',
    'fixture_test.cpp',
    'model_test.cpp',
    'simulated_disk.cpp',
    'store_test.cpp',
    'workload.cpp',
    dependencies: [test_store_dep, gtest_dep], override_options: test_options),
  suite: 'unit', timeout: 300, env: {'DICTFS_FIXTURES': meson.project_source_root() / 'tests/fixtures'})

test('check',
  executable('check_test',
    'check/damage_test.cpp',
    'check/invariants_test.cpp',
    'check/specimen.cpp',
    dependencies: [test_store_dep, gtest_dep], override_options: test_options),
  suite: 'unit', timeout: 300)
