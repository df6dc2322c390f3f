// The parsers of what a bucket sends, and of the folder's file about it. The first byte picks one.
// A fuzzer cannot forge a tag or guess a hash, so it gives the content that those would cover.
#include <cerrno>

#include "store/common/checksum.h"
#include "store/remote/keys.h"
#include "store/remote/remote_file.h"
#include "tests/support/test_store.h"

namespace dictfs::store::remote {
namespace {

void fuzz_manifest(ByteView input) {
  const Bytes encoded = Manifest::decode(input).encode();
  DICTFS_ASSERT(Manifest::decode(encoded).encode() == encoded);
}

void fuzz_index(ByteView input) {
  SegmentParts segments;
  decode_index(input, segments);
  Bytes encoded;
  for (const auto& [id, parts] : segments) encode_index_entry(encoded, id, parts);
  SegmentParts again;
  decode_index(encoded, again);
  DICTFS_ASSERT(again == segments);
}

void fuzz_key(ByteView input) {
  const WrappedKey key = WrappedKey::decode(input);
  DICTFS_ASSERT(key.passes > 0 && key.memory_bytes >= kMiB && key.memory_bytes <= 1024 * kMiB);
}

void fuzz_xml(ByteView input) {
  for (const auto& [path, text] : parse_xml(input).value_or(XmlLeaves()))
    DICTFS_ASSERT(!path.empty());
}

// The input is the fields of one sound copy.
void fuzz_remote_file(ByteView input) {
  static const test::TempFolder folder;
  const auto directory = open_host_directory(folder.path());
  Bytes copy;
  ByteWriter(copy).fixed(hash_bytes(input, 0), 8);
  ByteWriter(copy).bytes(input);
  const auto file = directory->open(kRemoteFile, OpenMode::write);
  file->write(0, copy);
  file->write(copy.size(), copy);
  file->truncate(2 * copy.size());
  DICTFS_ASSERT(RemoteFile::load(*directory).has_value());
}

void run(uint8_t choice, ByteView input) {
  constexpr std::array kParsers = {fuzz_manifest, fuzz_index, fuzz_key, fuzz_xml, fuzz_remote_file};
  try {
    kParsers[choice % kParsers.size()](input);
  } catch (const Error& error) {
    // A newer version, or a URL that is none.
    DICTFS_ASSERT(error.kind() == Error::Kind::corruption || error.code() == ENOTSUP ||
                  error.code() == EINVAL);
  }
}

}  // namespace
}  // namespace dictfs::store::remote

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size > 0) dictfs::store::remote::run(data[0], {data + 1, size - 1});
  return 0;
}
