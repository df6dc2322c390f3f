// Stores whose segments live in an S3 bucket. docs/remote.md is the manual.
#pragma once

#include <optional>
#include <string>

#include "base/progress.h"
#include "store/remote/status.h"

namespace dictfs::store {

class Store;

namespace remote {

// What is left out keeps its value, or else has the default.
struct Limits {
  std::optional<uint64_t> local_bytes;  // 0 for none.
  std::optional<uint64_t> max_lag_seconds;
  std::optional<uint64_t> grace_seconds;
};

struct Location {
  std::string url;
  std::string key_file;
};

// These take a store that is not open.

// Claims an empty prefix for the store, and uploads nothing yet. For the prefix that the store has
// already, it saves the limits and the server anew.
void attach(const std::string& path, const Location& location, const Limits& limits);
enum class Access { take_over, read_only };
// Makes a store at a vacant path from the newest state in the bucket.
void open(const std::string& path, const Location& location, Access access, const Limits& limits,
          const ProgressCallback& progress);
// Brings a store that was opened read-only up to date, unless it is in use. If that fails and the
// store still has a state, it only warns. Does nothing to any other store.
void refresh(const std::string& path, const ProgressCallback& progress);
bool is_attached(const std::string& path);
bool is_reader(const std::string& path);
// Whether the path holds a reader's store, or that of a writer that has been taken over.
bool is_read_only(const std::string& path);

void change_passphrase(const Location& location, const std::string& new_key_file);

// Nothing for a local store.
std::optional<Status> status_of(Store& store);
// Returns once the bucket holds all that was written before the call.
void sync(Store& store, const ProgressCallback& progress);

}  // namespace remote
}  // namespace dictfs::store
