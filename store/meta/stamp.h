#pragma once

#include "store/meta/schema.h"

namespace dictfs::store {

// Where the replay of the journal begins. Pages may still be needed from before the last commit.
struct JournalMarks {
  uint64_t pages_from = 0;
  uint64_t rows_from = 0;

  bool operator==(const JournalMarks&) const = default;
};

// The part of the metadata log that is in use.
struct LogMarks {
  SegmentId first = SegmentId::none;  // The last whole checkpoint begins in this one.
  Position end;
  uint64_t next_frame = 0;  // Frames are numbered without gaps.
  // The sizes of that checkpoint and of the whole log, near enough.
  uint64_t checkpoint_bytes = 0;
  uint64_t total_bytes = 0;
};

// Written with each commit, in the row Setting::stamp.
struct Stamp {
  uint64_t generation = 0;
  // The sum of the checksums of all counted rows, which shows a row that has vanished whole.
  uint64_t digest = 0;
  JournalMarks journal;
  LogMarks log;

  bool is_format_1() const { return log.first == SegmentId::none; }
  static Key key() { return Key(Table::settings, Setting::stamp); }
  // All rows count but the stamp itself and dictionary bodies, which have a second copy.
  static bool counts(const Key& key);
  static Stamp decode(ByteView value);
  Bytes encode() const;
};

}  // namespace dictfs::store
