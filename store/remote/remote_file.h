// The file in which a store's folder keeps all that it knows of its bucket. It holds the master
// key, and no credentials.
#pragma once

#include "store/common/uuid.h"
#include "store/host/directory.h"
#include "store/meta/schema.h"
#include "store/remote/manifest.h"

namespace dictfs::store::remote {

inline constexpr const char* kRemoteFile = "remote";
inline constexpr std::string_view kRemoteFeature = "remote";

// Stored numbers.
enum class Role : uint8_t {
  writer = 0,
  reader = 1,
  replaced = 2,         // A writer that has found another's manifest after its own.
  switching_reader = 3  // The folder is between two states, and the next mount fetches one anew.
};

struct Settings {
  Address address;
  Server server;
  Secret master_key{};
  uint64_t local_bytes = 0;  // 0 for no limit.
  uint64_t max_lag_seconds = 60;
  uint64_t grace_seconds = 3600;
  bool lacks_segments = false;  // It is no damage if one is only in the bucket.
};

struct LogPart {
  Object object;
  // Where the metadata log goes on after it, if that is at a commit. Otherwise zeros.
  Position end;
  uint64_t next_frame = 0;
};

struct Index {
  Object object;
  uint64_t hash = 0;  // Of its content.
};

// How far the folder and the bucket agree.
struct Ledger {
  Role role = Role::writer;
  uint64_t number = 0;  // Of the last manifest that is known to be this folder's.
  Manifest manifest;
  uint64_t generation = 0;  // Of the local commit that it holds.
  // The ids of the manifests that were sent as the next one, with no answer.
  std::vector<ObjectId> attempts;
  // Uploaded for the next manifest.
  Uuid log_uuid;  // Of the first segment of the metadata log that `log` follows.
  std::vector<LogPart> log;
  std::map<uint64_t, Index> indexes;
};

struct StoredSegment {
  Objects parts;
  bool is_whole = false;      // The segment will not grow.
  bool is_published = false;  // A manifest has named the whole, so the local file may go.
  bool is_suspect = false;    // It is to be uploaded again.
};
using Catalog = std::map<SegmentId, StoredSegment>;

struct RemoteFile {
  Settings settings;
  Ledger ledger;
  Catalog catalog;

  // Nothing for a local store. Throws a refusal if it is damaged, which no repair can make good.
  static std::optional<RemoteFile> load(Directory& directory);
  // Atomic and durable.
  void save(Directory& directory) const;
};

}  // namespace dictfs::store::remote
