benchmark('methods',
  executable('methods_benchmark', 'methods_benchmark.cpp',
    dependencies: [codecs_dep, sample_data_dep, dependency('benchmark', include_type: 'system')]),
  args: ['--benchmark_min_time=0.05'], timeout: 600)
executable('selector_benchmark', 'selector_benchmark.cpp', dependencies: [codecs_dep, zstd_dep])
