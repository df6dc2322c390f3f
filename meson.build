project('dictfs', 'cpp',
  version: '2.0.0',
  meson_version: '>= 1.0',
  # Most of a file's time goes into library headers, so files are compiled many at a time.
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'warning_level=2', 'werror=true',
    'unity=on', 'unity_size=80'])

cpp = meson.get_compiler('cpp')
add_project_arguments(
  '-D_FILE_OFFSET_BITS=64',
  '-DDICTFS_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow',
  '-Wno-missing-field-initializers',
  language: 'cpp')
add_project_arguments(cpp.get_supported_arguments('-Wthread-safety'), language: 'cpp')
# GCC 12 reports overlaps and overflows that do not exist in inlined std::string and std::vector code.
if cpp.get_id() == 'gcc' and cpp.version().version_compare('< 13')
  add_project_arguments('-Wno-array-bounds', '-Wno-restrict', '-Wno-stringop-overflow', language: 'cpp')
endif

root_include = include_directories('.')
# Targets with many source files pass this as cpp_pch.
precompiled_header = get_option('precompile') ? [meson.current_source_dir() / 'base/pch/standard.h'] : []
# For a target with a pointer-to-implementation, where GCC takes a source file for a header once the
# target is compiled as one file.
private_parts = cpp.get_id() == 'gcc' ? ['-Wno-subobject-linkage'] : []
threads_dep = dependency('threads')
fmt_dep = dependency('fmt', include_type: 'system')
spdlog_dep = dependency('spdlog', include_type: 'system')
xxhash_dep = dependency('libxxhash', include_type: 'system')
# codecs/zstd_api.h uses functions that may change between releases of the shared library.
zstd_package = dependency('libzstd', include_type: 'system')
zstd_dep = declare_dependency(dependencies: [
  zstd_package.partial_dependency(compile_args: true, includes: true),
  cpp.find_library('zstd', static: true, dirs: zstd_package.get_variable('libdir'))])
lz4_dep = dependency('liblz4', include_type: 'system')
lmdb_dep = dependency('lmdb', include_type: 'system')
# Other series write another file format. The header is asked, as LMDB ships no pkg-config file of its own.
lmdb_series = '@0@.@1@'.format(
  cpp.get_define('MDB_VERSION_MAJOR', prefix: '#include <lmdb.h>', dependencies: lmdb_dep),
  cpp.get_define('MDB_VERSION_MINOR', prefix: '#include <lmdb.h>', dependencies: lmdb_dep))
if lmdb_series != '0.9'
  error('dictfs needs LMDB 0.9.x, whose file format its stores have, but lmdb.h is of ' + lmdb_series)
endif
isal_dep = dependency('libisal', include_type: 'system')
asio_dep = dependency('boost', include_type: 'system')
json_dep = dependency('nlohmann_json', include_type: 'system')
fuse_dep = dependency('fuse3', version: '>= 3.14', include_type: 'system')

subdir('base')
subdir('codecs')
subdir('store')
subdir('fs')
subdir('tools')
if get_option('tests')
  subdir('tests')
endif
