#pragma once

#include <optional>

#include "store/commit/log_format.h"
#include "store/segments/segment_writer.h"

namespace dictfs::store {

// Writes the metadata log. For one thread at a time.
class MetadataLog {
 public:
  // Goes on after the commit with these marks, and drops what a crash left beyond it.
  // The database's last commit ends in `synced_up_to`.
  static MetadataLog resume(const SegmentTarget& target, const LogMarks& marks,
                            SegmentId synced_up_to);
  // Starts a log apart from any that is there, with a checkpoint begun.
  static MetadataLog start_anew(const SegmentTarget& target);

  // These gather rows, and write a frame when they have enough. If one of them or commit() throws,
  // call it again with all the changes of that commit.
  void add_change(const Key& key, std::optional<ByteView> value);
  // Ends a commit, durably. Fills in the stamp's marks of the log.
  void commit(Stamp& stamp);

  // A checkpoint is all rows in key order, each as it is at the time. Commits may come between.
  bool is_checkpoint_due(uint64_t floor_bytes) const;
  void begin_checkpoint();
  void add_to_checkpoint(const Row& row);
  // Writes what has been gathered. Call it before anything may commit.
  void flush_checkpoint();
  void abandon_checkpoint() { gathered_.clear(); }
  // From the next commit on, the log begins with this checkpoint.
  void end_checkpoint();
  // Removes the segments before `first`, once the database has that mark.
  void remove_before(SegmentId first);

  // Keeps room for the commits that end a full disk.
  void keep_headroom();
  // Seals all segments, if the disk has room.
  void seal();
  bool awaits_sealing(SegmentId segment) const { return unsealed_.contains(segment); }
  uint64_t total_bytes() const { return marks_.total_bytes; }

 private:
  MetadataLog(const SegmentTarget& target, const LogMarks& marks, Position head);
  void find_unsealed();
  void gather(LogFrame::Kind kind, const Key& key, std::optional<ByteView> value);
  void write(LogFrame::Kind kind, Bytes content);
  void seal_closed();

  const SegmentTarget target_;
  SegmentWriter writer_;
  LogMarks marks_;
  Bytes gathered_;
  std::map<SegmentId, uint64_t> unsealed_;  // With the lengths of their content.
  // The checkpoint that is being written.
  SegmentId checkpoint_first_ = SegmentId::none;
  uint64_t checkpoint_bytes_ = 0;
  uint64_t bytes_since_checkpoint_began_ = 0;
};

}  // namespace dictfs::store
