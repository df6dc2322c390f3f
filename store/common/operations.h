// What the operations of a store take and return.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "codecs/compressor.h"
#include "store/common/ids.h"

namespace dictfs::store {

class Directory;

struct OpenOptions {
  enum class Access {
    read_only,  // Writes nothing at all, and shares the store with other readers.
    read_write,
  };
  Access access = Access::read_write;
  // Comma-separated, and laid over the store's saved defaults.
  std::string options;

  // The user sets none of these. Without threads, all work happens in the calls that ask for it.
  bool threads = true;
  uint64_t segment_bytes = 16 * kMiB;
  size_t window_bytes = codecs::Compressor::write_window_bytes();
  std::function<std::unique_ptr<Directory>(std::unique_ptr<Directory>)> wrap_directory;
};

// Whether a change sets the file's mtime and ctime. A kernel that caches writes keeps those itself.
enum class Times { keep, update };
enum class Resize { exact, grow_only };
// Who holds back a writer that is ahead of compression: the write itself, or the caller, by way of
// Store::in_turn().
enum class Pacing { here, by_caller };
enum class Content { data, hole };

// Receives the bytes of a read in order, without a copy. They last for the call.
using ReadSink = std::function<void(std::span<const ByteView>)>;

// What a change to the tree does to the store's size. A full disk refuses only growth.
struct Growth {
  static Growth none() { return {}; }
  // A row or two, and `extra_bytes` in them.
  static Growth by(uint64_t extra_bytes = 0) { return {true, extra_bytes}; }

  bool grows = false;
  uint64_t bytes = 0;
};

struct RecompressResult {
  uint64_t pages_tried = 0;
  uint64_t pages_rewritten = 0;
  uint64_t pages_unreadable = 0;  // Logged, and left as they are.
};

struct Removal {
  std::vector<DictionaryId> erased;
  std::vector<DictionaryId> retired;  // No new page uses them, and they go with their last page.
};

// Known without a scan.
struct Totals {
  uint64_t inodes = 0;
  uint64_t unused_inodes = 0;    // Numbers that can still be given out.
  uint64_t live_bytes = 0;       // In the records that some page needs.
  uint64_t dead_base_bytes = 0;  // The part of that which is for pages that no file has.
  uint64_t stored_bytes = 0;     // What the store's files take on the host, near enough.
  uint64_t buffered_bytes = 0;   // Written, and not compressed yet.
};

// The store's files as the host sees them.
struct DiskUsage {
  uint64_t total_bytes = 0;
  uint64_t segment_bytes = 0;  // In records, live or dead.
  uint64_t reserve_bytes = 0;
};

}  // namespace dictfs::store
