# libFuzzer targets. Build them in a folder of their own:
#   CXX=clang++ meson setup build-fuzz -Dtests=true -Dfuzzers=true -Db_lundef=false \
#     -Doptimization=1 -Db_sanitize=address,undefined -Dcpp_args=-fsanitize=fuzzer-no-link
if not get_option('fuzzers')
  subdir_done()
endif

# One line a target, built as fuzz_NAME: [NAME, source, dependencies, compiler arguments].
fuzz_targets = []

method_fuzzer_deps = [codecs_dep, sample_data_dep]
foreach name : ['raw', 'fill', 'lz4', 'zstd', 'rle', 'arith', 'lzrun', 'mask', 'lzw', 'bitsplit',
                'records', 'zstd-x86', 'lzarith']
  arguments = ['-DDICTFS_FUZZ_METHOD="@0@"'.format(name)]
  fuzz_targets += [[name.underscorify(), 'method_fuzzer.cpp', method_fuzzer_deps, arguments]]
  if name in ['lz4', 'zstd', 'zstd-x86', 'lzarith']
    fuzz_targets += [[name.underscorify() + '_dictionary', 'method_fuzzer.cpp', method_fuzzer_deps,
                      arguments + ['-DDICTFS_FUZZ_DICTIONARY']]]
  endif
endforeach

fuzz_targets += [['nbd', 'nbd_fuzzer.cpp', [nbd_dep], []]]
fuzz_targets += [['stream', 'stream_fuzzer.cpp', [streams_dep], []]]
fuzz_targets += [['image', 'image_fuzzer.cpp', [test_store_dep], []]]
fuzz_targets += [['control', 'control_fuzzer.cpp', [control_dep, test_store_dep], []]]
if has_remote
  fuzz_targets += [['remote', 'remote_fuzzer.cpp', [test_store_dep], []]]
endif

foreach name : ['record', 'row', 'format1_journal', 'journal', 'log', 'seal', 'database',
                'small_files', 'dictionary']
  fuzz_targets += [[name, 'store_fuzzer.cpp', [test_store_dep], ['-DDICTFS_FUZZ_PARSER=' + name]]]
endforeach

foreach target : fuzz_targets
  executable('fuzz_' + target[0], target[1],
    dependencies: target[2],
    cpp_args: target[3] + ['-fsanitize=fuzzer'],
    link_args: ['-fsanitize=fuzzer'])
endforeach
