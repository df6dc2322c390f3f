#pragma once

#include <functional>
#include <vector>

#include "store/data/dictionary_directory.h"
#include "store/data/hooks.h"
#include "store/segments/segment_writer.h"
#include "store/tree/edit.h"

namespace dictfs::store {

// The unit of parallel encoding, of appending, and of holding the metadata lock.
inline constexpr size_t kBatchPages = 128;

// Divides `runs` into batches of about kBatchPages. Batch i is from bound i up to bound i + 1.
std::vector<size_t> batch_bounds(std::span<const codecs::PageRun> runs);

// The length of the record that these pages would get.
size_t record_bytes_of(const codecs::EncodedGroup& group, std::span<const codecs::InputPage> pages);

// Runs on their way to a segment, where they are written with one call.
class RunBatch {
 public:
  RunBatch(uint64_t store_id, DictionaryDirectory& dictionaries)
      : store_id_(store_id), dictionaries_(dictionaries) {}

  struct Member {
    RunId id;
    Run run;  // Its slots have no references yet.
    std::optional<Hooks> hooks;
  };

  // The calls below add to the run that was begun last.
  void begin_run(RunId id, uint8_t effort);
  void describe_run(bool is_private, Hooks hooks);
  void add_group(const codecs::EncodedGroup& group, ByteView payload,
                 std::span<const codecs::InputPage> pages);
  // Copies a slot with its share of a record. All slots of a group must be copied, or none.
  void add_record(const Run::Slot& slot, ByteView record);
  void add_gap();

  size_t size_bytes() const { return bytes_.size(); }
  // Appends the records and gives each run its position. Sync `log` before entering them.
  void write(SegmentWriter& log, Purpose purpose);
  const std::vector<Member>& members() const { return members_; }

  // After write(): enters the batch's bytes and dictionaries, and its runs as new ones. The caller
  // adds the references.
  void enter_as_new(Ledger& ledger) const;
  // After write(): makes each run take the place of its namesake and keep that one's references,
  // unless that has gone. A mere copy gives `old_positions`, so as not to undo a recompression that
  // has moved the run since. New records are dropped if they do not suit the bases and dependents
  // that there are by now. A run without slots changes only its namesake's effort and description.
  void enter_as_replacements(Ledger& ledger, std::span<const Position> old_positions = {}) const;

 private:
  void enter_bytes(Ledger& ledger) const;

  uint64_t store_id_;
  DictionaryDirectory& dictionaries_;
  Bytes bytes_;
  std::vector<Member> members_;
  std::vector<codecs::DictionaryPtr> used_;
  SegmentWriter::Appended appended_;
};

}  // namespace dictfs::store
