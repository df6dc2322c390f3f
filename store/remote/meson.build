remote_sources = files(
  'bucket.cpp',
  'bucket_scrub.cpp',
  'chain.cpp',
  'collector.cpp',
  'keys.cpp',
  'manifest.cpp',
  'profile.cpp',
  'publisher.cpp',
  'range_cache.cpp',
  'remote_file.cpp',
  'replicator.cpp',
  'restore.cpp',
  'signature.cpp',
  'streams.cpp',
  'text_file.cpp',
  'tier.cpp',
  'tiered_segments.cpp',
  'uploader.cpp',
  'vault.cpp')

remote_deps = []
has_remote = true
foreach name : ['libcurl', 'libsodium', 'libcrypto', 'expat']
  remote_deps += dependency(name, required: get_option('remote'), include_type: 'system')
  has_remote = has_remote and remote_deps[-1].found()
endforeach
if has_remote
  remote_sources += files('crypto.cpp', 'http.cpp', 'xml.cpp')
  # Only so that the linter knows how to compile it.
  static_library('dictfs_no_remote', 'no_libraries.cpp', dependencies: [codecs_dep],
    build_by_default: false)
else
  remote_sources += files('no_libraries.cpp')
  remote_deps = []
endif
summary('remote stores', has_remote, bool_yn: true)
