// The journal makes a small fsync one write and one flush, where a commit to LMDB takes three
// flushes. Each frame holds the segment bytes and the rows that changed since the frame before.
// Frames belong to one generation of the database, and die with its next commit.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "store/data/segment_log.h"
#include "store/meta/change_set.h"

namespace dictfs::store {

struct JournalTail {
  uint64_t store_id = 0;
  uint64_t generation = 0;
  uint32_t frame_count = 0;
  uint64_t offset = 0;
};

struct JournalContents {
  JournalTail tail;
  std::vector<SegmentPatch> patches;
  ChangeSet changes;
  // Set if sound frames follow the ones that were read: a crash cannot do that.
  std::optional<std::string> damage;
};

// Takes the frames of `generation` up to the first that is torn, stale or absent.
JournalContents parse_journal(ByteView file, uint64_t store_id, uint64_t generation);
JournalContents read_journal(Directory& directory, uint64_t store_id, uint64_t generation);

// The rows of a frame; nothing if they are too many to be worth journaling.
std::optional<Bytes> encode_journal_changes(const ChangeSet& changes);

// For one committing thread at a time.
class Journal {
 public:
  Journal(Directory& directory, Health& health, const JournalTail& tail)
      : directory_(directory), health_(health), tail_(tail) {}

  // Appends a frame, durably. False, with nothing promised, if the journal or the disk is full.
  bool append(std::span<const SegmentPatch> patches, ByteView changes);
  // To be called when the database has durably taken over all frames.
  void restart(uint64_t generation);
  // Makes the file longer than its frames need. Those blocks let a deletion become durable on a
  // full disk, even after a crash, and nobody else can take them.
  void keep_headroom(Reserve& reserve);
  // Empties the file, if it has had frames and holds none now.
  void trim();
  // Empties it also of its headroom.
  void close();

 private:
  void open_file();
  void write(ByteView frame);

  Directory& directory_;
  Health& health_;
  JournalTail tail_;
  std::unique_ptr<File> file_;
  uint64_t written_bytes_ = 0;  // Since the file was last emptied.
};

}  // namespace dictfs::store
