# libFuzzer targets. Build them in a folder of their own:
#   CXX=clang++ meson setup build-fuzz -Dtests=true -Dfuzzers=true -Db_lundef=false \
#     -Db_sanitize=address,undefined -Dcpp_args=-fsanitize=fuzzer-no-link
if not get_option('fuzzers')
  subdir_done()
endif

# One line a target, built as fuzz_NAME: [NAME, source, dependencies, compiler arguments].
fuzz_targets = []

foreach target : fuzz_targets
  executable('fuzz_' + target[0], target[1],
    dependencies: target[2],
    cpp_args: target[3] + ['-fsanitize=fuzzer'],
    link_args: ['-fsanitize=fuzzer'])
endforeach
