#pragma once

#include <map>
#include <unordered_map>
#include <vector>

#include "store/meta/metadata.h"

namespace dictfs::store {

// Keeps every count in step with one transaction's changes to runs: the references and dependents
// of each page, the live bytes of each segment, the placements, and the pages of each dictionary.
// Runs and dictionaries that nothing needs any more are erased.
class Ledger {
 public:
  explicit Ledger(Transaction& transaction) : transaction_(transaction) {}

  // The run as it stands, to read or change; null if there is none. Valid until settle().
  Run* find_run(RunId id);
  // Its slots start without references.
  void add_run(RunId id, Run run);
  // These return the page's share of its record.
  size_t add_reference(PageRef page);
  size_t drop_reference(PageRef page);
  static Error missing_page(PageRef page);
  // Whether the page is live, or in a run that was added here.
  bool can_refer_to(PageRef page);
  // Whether a record may be entered with these bases: all are stored or added here, none has bases
  // itself, and none is private.
  bool can_build_on(const codecs::Bases& bases);
  // Replaces the run's row in Table::hooks; with no bytes, erases it.
  void set_hooks(RunId id, Bytes hooks);

  // Records that a segment holds bytes up to `end`, whether or not any run needs them.
  void extend_segment(const Position& end);
  // Stores the dictionary, which has its id, unless it is there already.
  DictionaryInfo& use_dictionary(const codecs::Dictionary& dictionary);
  // Throws a corruption error if it is missing.
  DictionaryInfo& dictionary(DictionaryId id);

  struct DroppedDictionary {
    DictionaryId id;
    bool built_in;  // And not retired, so that it may be copied in again.
  };
  // Writes all changes to the transaction. Only the final state of a run counts, so the order of
  // the calls above does not matter.
  std::vector<DroppedDictionary> settle();

 private:
  struct RunChange {
    std::optional<Run> before;
    Run after;
    std::optional<Bytes> hooks;
  };

  Run::Slot& slot_of(PageRef page);
  SegmentInfo& segment(SegmentId id);
  void count(const Run& run, int sign);
  void settle_bases();
  void settle_run(RunId id, const RunChange& change);
  std::vector<DroppedDictionary> settle_dictionaries();

  Transaction& transaction_;
  std::unordered_map<RunId, RunChange> runs_;
  std::map<SegmentId, SegmentInfo> segments_;
  std::map<DictionaryId, DictionaryInfo> dictionaries_;
};

}  // namespace dictfs::store
