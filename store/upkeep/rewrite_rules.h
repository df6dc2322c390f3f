// Says which records must be encoded anew, whatever their size comes to.
#pragma once

#include <map>
#include <set>

#include "base/progress.h"
#include "store/data/page_loader.h"
#include "store/data/stored_pages.h"

namespace dictfs::store {

// For one pass over the store. The const calls are thread-safe.
class RewriteRules {
 public:
  RewriteRules(Metadata& metadata, DictionaryDirectory& dictionaries);

  // Finds the runs with a page of a file that is kept out of learning now. Walks every chunk,
  // and returns the bytes that they map.
  uint64_t survey_files(const ProgressCallback& progress);
  // These have the pages of some dictionaries be encoded without them: those that the user has
  // removed, and those that take more room than they save.
  void drop_retired_dictionaries();
  // One that cannot be weighed within `reach` stays.
  void drop_costly_dictionaries(PageLoader& loader, StoredPages::Reach reach,
                                const ProgressCallback& progress);

  bool is_private(RunId id) const { return private_runs_.contains(id); }
  const std::set<DictionaryId>& dropped() const { return dropped_; }
  bool may_offer(DictionaryId id) const;
  // A page that stays keeps its dictionary alive, so it is charged its share of that.
  size_t cost_of_keeping(const Run::Slot& slot) const;

  // A bit for each slot whose record holds a page that nothing needs, or needs a dead or private
  // base or a dropped dictionary, or ties a private page to another.
  uint64_t stale_slots(PageLocator& locator, RunId id, const Run& run) const;
  // Whether the run would only have to be rewritten again once its dependents have been.
  bool waits_for_dependents(PageLocator& locator, const Run& run) const;
  // Whether dead pages are over a quarter of the bytes that the run keeps alive. A dead base that
  // serves many groups saves more than it costs, and counts for little.
  static bool is_wasteful(PageLocator& locator, const Run& run);

 private:
  bool has_stale_base(PageLocator& locator, const codecs::Bases& bases) const;
  bool is_retired(DictionaryId id) const;

  Metadata& metadata_;
  DictionaryDirectory& directory_;
  const std::map<DictionaryId, DictionaryInfo> dictionaries_;  // As the pass began.
  std::set<DictionaryId> dropped_;
  std::set<RunId> private_runs_;
};

}  // namespace dictfs::store
