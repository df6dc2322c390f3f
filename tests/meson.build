gtest_dep = [dependency('gtest', main: true, include_type: 'system'),
             dependency('gmock', include_type: 'system')]
# Test code is not what is being timed, and compiles several times faster unoptimised.
test_options = ['optimization=0']

subdir('support')
subdir('base')
subdir('codecs')
subdir('store')
subdir('backup')
subdir('fs')
subdir('fuzz')
subdir('benchmarks')
