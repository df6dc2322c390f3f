#pragma once

#include <map>
#include <unordered_map>
#include <vector>

#include "store/check/dictionary_check.h"
#include "store/data/record_reader.h"

namespace dictfs::store::check {

// Decodes every stored page, and remembers six bytes about each. A page cannot be read if its
// record or one of its bases cannot.
class PageCheck {
 public:
  // Reads the runs in the order of their segments, on all workers.
  PageCheck(Inspection& inspection, DictionaryCheck& dictionaries);

  // The length of the page without its trailing zeros; 0 if it cannot be read.
  size_t used_bytes(PageRef page);
  // Counts one place in a chunk. False, with nothing counted, if the page cannot be read.
  bool add_reference(PageRef page);

  // Once all references are counted: counts the bases of the groups that have any.
  void count_dependents();
  // The run with the references that were counted and the descriptors that its records have. Notes
  // the differences, except those that come from unreadable pages.
  Run mended(RunId id, Run run);

 private:
  static constexpr uint16_t kUnread = 0xfffe;
  static constexpr uint16_t kUnreadable = 0xffff;

  struct PageFacts {
    uint16_t used_bytes = kUnread;
    // What does not fit is in many_references_ and many_dependents_.
    uint16_t references = 0;
    uint16_t dependents = 0;
  };
  struct RunFacts {
    RunId id;
    size_t first_page;  // In pages_.
    size_t slot_count;
  };
  struct Damage {
    uint64_t records = 0;
    uint64_t first_offset = UINT64_MAX;
    std::string first_cause;
  };
  // The records of one run that are to be read.
  struct RunReading {
    Run run;
    std::vector<PageLocation> records;
  };

  PageFacts* find(PageRef page);
  void read_all(const std::vector<std::pair<Position, RunId>>& order, uint64_t total_bytes);
  // Notes the record as unreadable if its bases cannot be found.
  void locate(PageLocator& locator, PageRef first, RunReading& reading);
  void read_if_unread(PageRef page);
  void read_records(const RunReading& reading);
  void decode(const Run& run, const PageLocation& at, ByteView stored, RecordReader& reader);
  void note_damage(const Run& run, PageRef first, const Error& error);

  Inspection& inspection_;
  DictionaryCheck& dictionaries_;
  std::vector<RunFacts> runs_;  // In order of id.
  std::vector<PageFacts> pages_;
  std::unordered_map<uint64_t, uint64_t> many_references_;
  std::unordered_map<uint64_t, uint64_t> many_dependents_;

  Mutex mutex_;  // Guards those below while workers run.
  std::map<SegmentId, Damage> damage_;
  std::unordered_map<uint64_t, Run::Slot> true_descriptors_;
};

// Counts the references of all chunks, and makes holes of the pages that cannot be read.
void check_chunks(Inspection& inspection, PageCheck& pages);
// Leaves runs, placements, segments and totals that agree with what was counted.
void check_space(Inspection& inspection, PageCheck& pages, DictionaryCheck& dictionaries);

}  // namespace dictfs::store::check
