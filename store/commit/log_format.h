// The metadata log: frames of compressed rows, in segments of their own. Every commit adds the rows
// that it changed, and a checkpoint adds all rows, so the database can be made again from the log.
// docs/format.md has the bytes.
#pragma once

#include <optional>
#include <string>

#include "base/function_ref.h"
#include "base/progress.h"
#include "store/meta/change_set.h"
#include "store/meta/stamp.h"
#include "store/segments/segment_store.h"

namespace dictfs::store {

class DatabaseBuilder;

struct LogFrame {
  // Stored numbers. Rows count only once a commit frame follows them.
  enum class Kind : uint8_t {
    changes = 0,     // Rows that the next commit changes.
    checkpoint = 1,  // Rows as the last commit left them.
    commit = 2,      // The stamp of a commit.
  };

  Kind kind = Kind::changes;
  uint64_t number = 0;
  Bytes content;  // Unpacked. Rows are as encode_change() makes them.

  Bytes encode(uint64_t store_id) const;
};

// Reads frames in order, from one segment into the next, for as long as they are sound and their
// numbers follow each other.
class LogReader {
 public:
  enum class Damage { stop, use_parity };
  // Without `first_number`, the first frame may have any.
  LogReader(SegmentStore& segments, uint64_t store_id, Position from,
            std::optional<uint64_t> first_number, Damage damage)
      : segments_(segments),
        store_id_(store_id),
        damage_(damage),
        at_(from),
        next_number_(first_number) {}

  std::optional<LogFrame> next();
  // The stamp of the commit frame that next() has just returned, with the log's end filled in.
  Stamp stamp_of(const LogFrame& commit) const;

 private:
  std::optional<LogFrame> frame_at(Position& at);
  bool read(Position at, MutableBytes out);

  SegmentStore& segments_;
  const uint64_t store_id_;
  const Damage damage_;
  Position at_;
  std::optional<uint64_t> next_number_;
  SegmentId examined_ = SegmentId::none;
  Bytes mended_;  // Of examined_, if parity has changed it.
};

// Calls visit(frame) for all frames that the commit with these marks stands on, oldest first.
// Throws a corruption error if one cannot be read.
void replay_log(SegmentStore& segments, uint64_t store_id, const LogMarks& marks,
                FunctionRef<void(const LogFrame&)> visit);
// Gives `builder` the rows that those frames leave.
void build_from_log(SegmentStore& segments, uint64_t store_id, const LogMarks& marks,
                    DatabaseBuilder& builder, const ProgressCallback& progress);
// The first value that those frames give the row, if any.
std::optional<Bytes> find_row_in_log(SegmentStore& segments, uint64_t store_id,
                                     const LogMarks& marks, const Key& key);
// The last commit that can be found in the segments from `lowest` on, without the database's help.
std::optional<Stamp> find_last_commit(SegmentStore& segments, uint64_t store_id,
                                      SegmentId lowest = SegmentId::none);

}  // namespace dictfs::store
