sample_data_dep = declare_dependency(
  link_with: static_library('sample_data', 'sample_data.cpp', dependencies: [base_dep]),
  dependencies: [base_dep])
