#include "store/remote/manifest.h"

#include <cerrno>

#include "codecs/zstd_api.h"
#include "store/remote/keys.h"

namespace dictfs::store::remote {
namespace {

constexpr uint64_t kManifestVersion = 1;
constexpr uint64_t kMaxObjectBytes = 512 * kMiB;
constexpr int kZstdLevel = 3;

}  // namespace

uint64_t total_bytes(const Objects& objects) {
  uint64_t total = 0;
  for (const Object& object : objects) total += object.bytes;
  return total;
}

void write_objects(ByteWriter& out, const Objects& objects) {
  out.varint(objects.size());
  for (const Object& object : objects) {
    out.bytes(object.id);
    out.varint(object.bytes);
  }
}

Objects read_objects(ByteReader& in) {
  Objects objects(in.varint(in.remaining()));
  for (Object& object : objects) {
    object = {read_object_id(in), in.varint(kMaxObjectBytes)};
    ByteReader::require(object.bytes > 0, "an object is listed as empty");
  }
  return objects;
}

Manifest Manifest::decode(ByteView bytes) {
  ByteReader in(bytes);
  if (in.varint() != kManifestVersion)
    throw Error::refused(ENOTSUP,
                         "the manifest has a newer format than this dictfs reads; upgrade dictfs");
  Manifest manifest{in.fixed(8)};
  for (uint64_t count = in.varint(); count > 0; --count)
    manifest.features.emplace_back(as_text(in.sized_bytes()));
  manifest.taken_at = in.varint();
  manifest.grace_seconds = in.varint();
  for (Objects* list : {&manifest.log, &manifest.pages, &manifest.indexes})
    *list = read_objects(in);
  in.expect_end();
  return manifest;
}

Bytes Manifest::encode() const {
  Bytes bytes;
  ByteWriter out(bytes);
  out.varint(kManifestVersion);
  out.fixed(store_id, 8);
  out.varint(features.size());
  for (const std::string& feature : features) out.sized_bytes(as_bytes(feature));
  out.varint(taken_at);
  out.varint(grace_seconds);
  for (const Objects* list : {&log, &pages, &indexes}) write_objects(out, *list);
  return bytes;
}

Objects Manifest::objects() const {
  Objects all;
  for (const Objects* list : {&log, &pages, &indexes})
    all.insert(all.end(), list->begin(), list->end());
  return all;
}

void encode_index_entry(Bytes& index, SegmentId id, const Objects& parts) {
  ByteWriter out(index);
  out.varint(number(id));
  write_objects(out, parts);
}

void decode_index(ByteView index, SegmentParts& segments) {
  for (ByteReader in(index); !in.done();) {
    const SegmentId id{in.varint()};
    segments[id] = read_objects(in);
  }
}

Manifest get_manifest(Vault& vault, uint64_t number) {
  const std::string name = numbered_name(kManifestsFolder, number);
  const auto sealed = vault.bucket().get(name, kMaxObjectBytes);
  if (!sealed) throw Error::corruption("the object " + vault.bucket().url_of(name) + " is missing");
  return Manifest::decode(vault.open_named(name, *sealed));
}

std::optional<Manifest> find_manifest(Vault& vault, uint64_t number) {
  try {
    return get_manifest(vault, number);
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    return std::nullopt;
  }
}

bool create_manifest(Vault& vault, uint64_t number, const ObjectId& id, const Manifest& manifest) {
  const std::string name = numbered_name(kManifestsFolder, number);
  return vault.bucket().create(name, vault.seal_named(name, id, manifest.encode()));
}

Object put_packed(Vault& vault, ByteView bytes) {
  Bytes packed(ZSTD_compressBound(bytes.size()));
  const size_t length =
      ZSTD_compress(packed.data(), packed.size(), bytes.data(), bytes.size(), kZstdLevel);
  if (codecs::zstd_failed(length)) throw std::bad_alloc();
  return vault.put(ByteView(packed).first(length));
}

Bytes get_packed(Vault& vault, const Object& object) {
  const Bytes packed = vault.get(object);
  const uint64_t length = ZSTD_getFrameContentSize(packed.data(), packed.size());
  Bytes bytes(length <= kMaxObjectBytes ? length : 0);
  if (ZSTD_decompress(bytes.data(), bytes.size(), packed.data(), packed.size()) != length ||
      bytes.empty())
    throw vault.damage(object, false);
  return bytes;
}

}  // namespace dictfs::store::remote
