sample_data_dep = declare_dependency(
  link_with: static_library('sample_data', 'sample_data.cpp', dependencies: [base_dep]),
  dependencies: [base_dep])

test_store_dep = declare_dependency(
  link_with: static_library('test_store', 'closed_store.cpp', 'image_specimen.cpp', 'test_store.cpp',
    dependencies: [fs_dep, sample_data_dep], override_options: test_options),
  dependencies: [fs_dep, sample_data_dep])

streams_dep = declare_dependency(
  link_with: static_library('streams', 'streams.cpp',
    dependencies: [test_store_dep], override_options: test_options),
  dependencies: [test_store_dep])
