store_rig_dep = declare_dependency(
  link_with: static_library('store_rig', 'simulated_disk.cpp', 'workload.cpp',
    dependencies: [test_store_dep, gtest_dep], override_options: test_options),
  dependencies: [test_store_dep, gtest_dep])

# CI also runs these under ThreadSanitizer.
test('threads',
  executable('threads_test', 'concurrency_test.cpp', 'stall_test.cpp',
    dependencies: [store_rig_dep], override_options: test_options),
  suite: 'unit', timeout: 120)

test('store',
  executable('store_test',
    'bases_test.cpp',
    'crash_test.cpp',
    'fixture_test.cpp',
    'journal_test.cpp',
    'metadata_log_test.cpp',
    'model_test.cpp',
    'polled_read_test.cpp',
    'recompress_test.cpp',
    'seal_test.cpp',
    'snapshot_test.cpp',
    'store_test.cpp',
    dependencies: [store_rig_dep], override_options: test_options),
  suite: 'unit', timeout: 300, env: {'DICTFS_FIXTURES': meson.project_source_root() / 'tests/fixtures'})

test('check',
  executable('check_test',
    'check/damage_test.cpp',
    'check/extract_test.cpp',
    'check/invariants_test.cpp',
    'check/repair_test.cpp',
    'check/scrub_test.cpp',
    'check/specimen.cpp',
    'check/victim.cpp',
    dependencies: [store_rig_dep], override_options: test_options),
  suite: 'unit', timeout: 300)

if has_remote
  test('signature',
    executable('signature_test', 'signature_test.cpp',
      dependencies: [store_dep, gtest_dep], override_options: test_options),
    suite: 'unit')
endif
