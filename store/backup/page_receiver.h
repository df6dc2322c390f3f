// Stores the pages of a stream under names of this store, and translates the sender's names.
#pragma once

#include <map>
#include <set>
#include <unordered_map>

#include "store/backup/incoming_dictionaries.h"
#include "store/backup/plain_pages.h"
#include "store/backup/tree_changes.h"
#include "store/data/record_reader.h"
#include "store/data/run_batch.h"

namespace dictfs::store {

// Decodes every record before it is stored. A corruption error means that the stream is at fault,
// and that commit() must not follow.
class PageReceiver {
 public:
  PageReceiver(Store& store, TreeId parent);

  // Each takes the content of a frame.
  void add_dictionary(ByteView frame) { dictionaries_.add(frame); }
  void add_held(ByteView frame);
  void add_run(ByteView frame);
  Chunk translate(const Chunk& chunk);
  // The pages that became holes, since the parent has holes where the sender has pages.
  uint64_t missing_pages() const { return missing_pages_; }

  // Whether commit() is due, as enough waits in memory.
  bool is_full() const;
  // Stores what has been added, in one edit with the changes of `more`, which are of `more_bytes`.
  void commit(uint64_t more_bytes, FunctionRef<void(Edit&)> more);

 private:
  struct Arrival;

  const Chunk& names_in(RunId run);
  Chunk& change_names_in(RunId run);
  bool lacks_pages_of(RunId run);
  ByteView content_of(PageRef page);
  bool can_be_base(PageRef page);
  std::optional<codecs::Bases> translate(const std::vector<PageRef>& bases);
  void take(Arrival& arrival, size_t slot, const Record& record);
  void append(Arrival& arrival);

  Store& store_;
  const TreeId parent_;
  IncomingDictionaries dictionaries_;
  uint64_t missing_pages_ = 0;
  std::pair<RunId, Chunk> last_names_{};
  RecordReader reader_;

  // What waits for commit().
  struct Waiting {
    Page bytes;
    bool can_be_base;
  };
  std::optional<RunBatch> batch_;
  std::unordered_map<uint64_t, Waiting> pages_;  // By name.
  std::map<RunId, Chunk> names_;                 // By the sender's run.
  std::set<RunId> incomplete_runs_;
  std::set<codecs::DictionaryPtr> used_;
  size_t used_bytes_ = 0;
};

}  // namespace dictfs::store
