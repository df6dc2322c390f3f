// Checking and mending are one piece of work. Each step notes what is wrong and puts it right in a
// transaction, so that the next step can rely on it. A check then drops the transaction, and a
// repair writes it out: what fsck reports is exactly what `--repair` changes.
#pragma once

#include <fmt/core.h>

#include "base/progress.h"
#include "store/check/report.h"
#include "store/commit/write_buffer.h"
#include "store/host/workers.h"
#include "store/meta/metadata.h"
#include "store/segments/segment_reader.h"

namespace dictfs::store::check {

using Kind = Problem::Kind;

struct Inspection {
  Transaction& rows;
  const std::string& store_path;
  SegmentReader& segments;
  WorkerPool& workers;
  const WriteBuffer& buffer;  // Pages that only the journal holds.
  const Stamp& stamp;         // Of the last commit.
  const ProgressCallback& on_progress;
  CheckReport& report;
  Progress progress{.unit = Progress::Unit::items};
  // Those that parity can mend. `segments` reads them mended; a repair writes that back.
  std::vector<SegmentId> mended_segments;

  void note(Kind kind, std::string text, FileId file = {}) {
    report.problems.push_back({.kind = kind, .text = std::move(text), .file = file});
  }
  void note_loss(Kind kind, std::string text, FileId file = {}, std::vector<ByteRange> lost = {}) {
    report.problems.push_back({kind, std::move(text), true, file, {}, std::move(lost)});
  }
  // `what` reads like "the link count".
  void compare(std::string_view what, uint64_t stored, uint64_t counted, FileId file = {}) {
    if (stored == counted) return;
    note(Kind::count, fmt::format("{} is {} and should be {}", what, stored, counted), file);
  }

  void begin_phase(std::string_view phase) { progress = {phase, 0, 0, Progress::Unit::items}; }
  void count_step() {
    if (progress.done++ % 4096 == 0) on_progress(progress);
  }
  // Calls visit(row) for each row of `range` in `source`. It may change rows.
  template <typename Source, typename Visit>
  void each(Source& source, const KeyRange& range, Visit visit) {
    scan(source, range, [&](const Row& row) {
      count_step();
      visit(row);
      return true;
    });
  }
  template <typename Visit>
  void each(Table table, Visit visit) {
    each(rows, KeyRange::prefix(table), visit);
  }
};

// Throws a corruption error unless the row is one that its table can hold.
void validate_row(const Row& row);
// Leaves only rows that decode, and the superblock's counters above every number in use.
void check_rows(Inspection& inspection);
// Leaves a snapshot for all history, and snapshots that agree with the superblock.
void check_snapshots(Inspection& inspection);
// Compares sealed segments with their parity.
void check_seals(Inspection& inspection);
// Fills in the path of each problem that has a file.
void name_files(Inspection& inspection);

// All steps, in order.
void inspect(Inspection& inspection);

}  // namespace dictfs::store::check
