#pragma once

#include <array>
#include <atomic>
#include <memory>

#include "base/lru_cache.h"
#include "store/data/page_loader.h"
#include "store/host/workers.h"

namespace dictfs::store {

// Pages are decoded ahead, and in parallel, in aligned blocks of this many.
inline constexpr size_t kBlockPages = 16;

struct PageRange {
  PageIndex first{};
  PageIndex end{};

  size_t count() const { return first < end ? number(end) - number(first) : 0; }
};

// Spots sequential readers, also several in one file or slightly out of order. Thread-safe.
class StreamDetector {
 public:
  explicit StreamDetector(size_t max_ahead_pages) : max_ahead_pages_(max_ahead_pages) {}

  struct Advice {
    bool sequential = false;
    PageRange ahead;  // Whole blocks that are worth decoding now; often none.
  };
  Advice note_read(FileId file, PageRange read);

 private:
  struct Stream {
    FileId file;
    uint64_t next_page = 0;
    uint64_t ahead_end = 0;
    uint64_t pages_read = 0;
    uint64_t last_use = 0;
  };

  const size_t max_ahead_pages_;
  Mutex mutex_;
  std::array<Stream, 16> streams_ GUARDED_BY(mutex_){};
  uint64_t clock_ GUARDED_BY(mutex_) = 0;
};

// A block of pages that a worker or its first reader decodes, whichever comes first.
class DecodedBlock {
 public:
  explicit DecodedBlock(std::span<const PageLocation> pages) : pages_(pages.begin(), pages.end()) {}

  // Whether it holds these very pages, starting `skip` pages in.
  bool holds(size_t skip, std::span<const PageLocation> pages) const;
  // Does nothing if somebody has begun.
  void decode(PageLoader& loader);
  // Decodes or waits. Empty if loading failed.
  ByteView bytes(PageLoader& loader);

 private:
  enum class State { queued, decoding, done };

  const std::vector<PageLocation> pages_;
  std::atomic<State> state_ = State::queued;
  std::unique_ptr<std::array<uint8_t, kBlockPages * kPageBytes>> bytes_;
};

// The blocks that are being or have been decoded ahead. Nothing ever invalidates one: a reader
// compares page names, and the content behind a name does not change. Thread-safe.
class BlockCache {
 public:
  BlockCache(PageLoader& loader, size_t thread_count, size_t capacity_bytes);

  // Has a worker decode the block that starts at `first`, unless it is here already.
  void start(FileId file, PageIndex first, std::span<const PageLocation> pages);
  // The block that holds `pages` at `first`, or null. The kernel caches what it has read, so a
  // block is dropped once its last page has been asked for.
  std::shared_ptr<DecodedBlock> take(FileId file, PageIndex first,
                                     std::span<const PageLocation> pages);

 private:
  PageLoader& loader_;
  LruCache<uint64_t, DecodedBlock> blocks_;
  WorkerPool workers_;  // Its own, so that reads never queue behind encoding.
};

}  // namespace dictfs::store
