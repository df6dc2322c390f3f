#pragma once

#include <set>

#include "base/function_ref.h"
#include "store/remote/range_cache.h"
#include "store/remote/remote_file.h"
#include "store/remote/streams.h"
#include "store/segments/segment_store.h"

namespace dictfs::store::remote {

// Segments that are in the folder, in the bucket or in both. It reads from the bucket and never
// writes to it; the metadata log is always in the folder. No lock is held across a request.
class TieredSegments final : public SegmentStore {
 public:
  TieredSegments(Directory& directory, std::unique_ptr<SegmentStore> folder, RemoteFile file);

  size_t read(SegmentName name, uint64_t offset, MutableBytes out, OpenMode mode) override;
  void prefetch(SegmentName name, uint64_t offset, uint64_t length) override;
  void drop_cached(SegmentName name) override;
  std::optional<uint64_t> size_of(SegmentName name) override;
  // Only those in the folder.
  std::vector<SegmentId> list(SegmentKind kind) override { return folder_->list(kind); }
  // An evicted segment is being mended: it is fetched first, and uploaded again afterwards.
  std::unique_ptr<File> open(SegmentName name) override;
  bool create_from_reserve(SegmentName name, Purpose purpose) override {
    return folder_->create_from_reserve(name, purpose);
  }
  void remove(SegmentName name) override;
  void sync() override { folder_->sync(); }
  bool is_tiered() const override { return true; }
  bool is_far(SegmentName name) override;
  void await_room() override {
    if (on_await_room) on_await_room();
  }
  std::function<void()> on_await_room;

  const Settings& settings() const { return settings_; }
  const Ledger& ledger_at_start() const { return ledger_; }
  SegmentStore& folder() { return *folder_; }

  // Drops the segments for which `length_of` gives nothing, and what a crash has undone from
  // `sealed_below` on. Returns whether that was anything.
  bool reconcile(FunctionRef<std::optional<uint64_t>(SegmentId)> length_of, SegmentId sealed_below);

  // Between these two, a segment that is removed stays to be had through the calls below.
  void pin();
  void unpin();
  std::vector<SegmentId> removed_since_pin();
  // Null if the folder lacks it.
  std::shared_ptr<File> local_file(SegmentId id);
  std::optional<StoredSegment> stored(SegmentId id);
  Catalog catalog();

  void note_uploaded(SegmentId id, StoredSegment stored);
  // A manifest has named these parts, for a sealed segment whose row gives that length.
  void note_published(SegmentId id, const Objects& parts, uint64_t length_bytes);
  void note_suspect(SegmentId id);
  // Whether any has become suspect since the last call.
  bool take_suspicion() { return has_new_suspect_.exchange(false); }

  // Removes the oldest local file that a manifest has made needless. False if there is none.
  bool evict_one();
  // Replaces the local file with the bucket's copy. False unless that is whole and sound.
  bool fetch(SegmentId id) { return fetch(id, false); }
  // These are sums of the lengths in the segments' rows.
  uint64_t evicted_bytes() const { return evicted_bytes_; }
  uint64_t published_bytes() const { return published_bytes_; }

 private:
  struct Entry {
    StoredSegment stored;
    uint64_t length_bytes = 0;
    bool is_evicted = false;
    bool is_removed = false;
    std::shared_ptr<File> removed_file;
  };

  void change(SegmentId id, FunctionRef<void(Entry&)> edit) REQUIRES(mutex_);
  void forget(SegmentId id) REQUIRES(mutex_);
  Objects parts_of(SegmentName name);
  void read_ahead(Position from, uint64_t length);
  void explain_absence();
  bool fetch(SegmentId id, bool even_if_damaged);
  void unlink(SegmentName name);

  Directory& directory_;
  const std::unique_ptr<SegmentStore> folder_;
  const Settings settings_;
  const Ledger ledger_;
  Vault vault_;
  Streams streams_;
  RangeCache cache_;
  std::atomic<uint64_t> evicted_bytes_ = 0;
  std::atomic<uint64_t> published_bytes_ = 0;
  std::atomic<bool> has_new_suspect_ = false;

  Mutex files_mutex_;  // Local files come and go one at a time.
  Mutex mutex_;
  std::map<SegmentId, Entry> entries_ GUARDED_BY(mutex_);
  std::set<SegmentId> evictable_ GUARDED_BY(mutex_);
  bool is_pinned_ GUARDED_BY(mutex_) = false;
  std::vector<SegmentName> removed_ GUARDED_BY(mutex_);  // Since pin().
};

}  // namespace dictfs::store::remote
