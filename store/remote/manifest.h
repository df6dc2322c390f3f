// What the bucket says of one state of the store. docs/format-remote.md has the bytes.
#pragma once

#include "store/common/ids.h"
#include "store/remote/vault.h"

namespace dictfs::store::remote {

inline constexpr const char* kManifestsFolder = "manifests/";
// An index lists the segments whose numbers, divided by this, are its own.
inline constexpr uint64_t kSegmentsPerIndex = 1024;

using Objects = std::vector<Object>;
// A segment is the objects of its parts, joined.
using SegmentParts = std::map<SegmentId, Objects>;

uint64_t total_bytes(const Objects& objects);
void write_objects(ByteWriter& out, const Objects& objects);
Objects read_objects(ByteReader& in);

struct Manifest {
  uint64_t store_id = 0;
  std::vector<std::string> features;
  uint64_t taken_at = 0;  // Seconds since 1970.
  uint64_t grace_seconds = 0;
  Objects log;    // Changes that make all rows. None before the first state.
  Objects pages;  // Those that were written and not compressed yet.
  Objects indexes;

  static Manifest decode(ByteView bytes);
  Bytes encode() const;
  Objects objects() const;
};

void encode_index_entry(Bytes& index, SegmentId id, const Objects& parts);
void decode_index(ByteView index, SegmentParts& segments);

// Throws a corruption error if it is missing or altered.
Manifest get_manifest(Vault& vault, uint64_t number);
// Nothing if it is missing, altered or another store's.
std::optional<Manifest> find_manifest(Vault& vault, uint64_t number);
// False if that number is taken by another.
bool create_manifest(Vault& vault, uint64_t number, const ObjectId& id, const Manifest& manifest);

// For the objects of `log` and `pages`.
Object put_packed(Vault& vault, ByteView bytes);
Bytes get_packed(Vault& vault, const Object& object);

}  // namespace dictfs::store::remote
