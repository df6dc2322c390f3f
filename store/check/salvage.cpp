// LMDB copies a page to change it, so its file also holds leaves of the past, whose rows pass their
// checksums as well as current ones. There are two witnesses to which leaves are current: the
// branches that lead to them, and the free list that leaves them out. Damage seldom silences both,
// and the digest shows when a choice of leaves is right.
#include "store/check/salvage.h"

#include <algorithm>

#include "base/error.h"
#include "store/check/leaf_harvest.h"
#include "store/meta/database_walk.h"

namespace dictfs::store::check {
namespace {

constexpr size_t kMaxTriedCatalogs = 4;

struct Leaf {
  Key first;
  uint64_t page = 0;
  std::optional<Table> likely_table;
  int trust = 0;  // Decides between two values of one key.
};

struct Choice {
  std::vector<Leaf> leaves;
  Salvage result;
};

class Salvager {
 public:
  Salvager(File& file, const ProgressCallback& progress) : file_(file), progress_(progress) {}

  Salvage run(const std::function<void(const Row&)>& add) {
    survey();
    const Choice choice = choose();
    merge(choice.leaves, [&](const Key& key, const HarvestedRow& row) { add({key, row.value}); });
    return choice.result;
  }

 private:
  enum class Witness { both, free_list, branches };

  static std::optional<Stamp> stamp_in(const Key& key, const HarvestedRow& row) {
    try {
      return key == Stamp::key() ? std::optional(Stamp::decode(row.value)) : std::nullopt;
    } catch (const Error&) {
      return std::nullopt;
    }
  }

  void report(uint64_t done, uint64_t total) {
    if (done % 256 == 0) progress_({"salvaging the database", done, total, Progress::Unit::items});
  }

  // Finds the first key of every leaf, current or not, and the lists of tables.
  void survey() {
    first_keys_.resize(file_.page_count());
    for (uint64_t number = kFirstDataPage; number < file_.page_count(); ++number) {
      report(number, file_.page_count());
      const auto rows = harvest_leaf(file_, number, std::nullopt);
      if (rows.empty()) {
        note_if_catalog(number);
        continue;
      }
      first_keys_[number] = rows.begin()->first;
      if (const auto stamp = stamp_in(rows.begin()->first, rows.begin()->second)) {
        settings_.emplace_back(*stamp, number);
      }
    }
    std::ranges::sort(settings_, std::greater(), [](auto& one) { return one.first.generation; });
    for (auto& [generation, page] : catalogs_) {
      DatabaseWalk walk(file_, progress_);
      walk.walk_settings(catalog_at(page));
      generation = walk.stamp().value_or(Stamp()).generation;
    }
    std::ranges::sort(catalogs_, std::greater());
    catalogs_.resize(std::min(catalogs_.size(), kMaxTriedCatalogs));
  }

  static TreeRoot catalog_at(uint64_t page) { return {.depth = 1, .page = page}; }

  void note_if_catalog(uint64_t number) {
    const std::optional<Page> page = file_.read_page(number);
    if (!page || page->type() != Page::Type::leaf) return;
    if (std::ranges::count(page->likely_leaf_nodes(), Node::kHoldsTree, &Node::flags) >=
        static_cast<long>(kFormat1TableCount)) {
      catalogs_.emplace_back(0, number);
    }
  }

  // Visits the leaves' rows in order, each key once.
  void merge(const std::vector<Leaf>& leaves,
             const std::function<void(const Key&, const HarvestedRow&)>& visit) {
    std::map<Key, std::pair<int, HarvestedRow>> waiting;
    std::optional<Key> last;
    const auto flush = [&](auto end) {
      for (auto row = waiting.begin(); row != end; row = waiting.erase(row)) {
        if (!last || *last < row->first) visit(last.emplace(row->first), row->second.second);
      }
    };
    for (const Leaf& leaf : leaves) {
      report(&leaf - leaves.data(), leaves.size());
      flush(waiting.lower_bound(leaf.first));
      for (auto& [key, row] : harvest_leaf(file_, leaf.page, leaf.likely_table)) {
        const auto [place, is_new] = waiting.try_emplace(key);
        if (is_new || place->second.first < leaf.trust)
          place->second = {leaf.trust, std::move(row)};
      }
    }
    flush(waiting.end());
  }

  std::vector<Leaf> leaves_of(const DatabaseWalk& walk, Witness witness, uint64_t last_page) {
    std::vector<Leaf> leaves;
    for (uint64_t page = kFirstDataPage; page < file_.page_count(); ++page) {
      const DatabaseWalk::PageUse& use = walk.use_of(page);
      const bool by_branches = witness != Witness::free_list && use.leaf_of;
      const bool by_free_list = witness != Witness::branches && !use.is_free && page <= last_page;
      std::optional<Key> first = first_keys_[page];
      if (!first && use.leaf_of) {
        const auto rows = harvest_leaf(file_, page, use.leaf_of);
        if (!rows.empty()) first = rows.begin()->first;
      }
      if (first && (by_branches || by_free_list)) {
        leaves.push_back(
            {*first, page, use.leaf_of, (by_branches ? 2 : 0) + (by_free_list ? 1 : 0)});
      }
    }
    // Settings of the past are better than none, and after a clean stop they are the same.
    for (size_t i = 0; i < std::min<size_t>(settings_.size(), 2); ++i) {
      leaves.push_back({Key(), settings_[i].second, Table::settings, -1 - static_cast<int>(i)});
    }
    std::ranges::stable_sort(leaves, {}, &Leaf::first);
    return leaves;
  }

  Choice try_out(const DatabaseWalk& walk, Witness witness, uint64_t last_page) {
    Choice choice{leaves_of(walk, witness, last_page)};
    std::optional<Stamp> stamp;
    uint64_t digest = 0;
    merge(choice.leaves, [&](const Key& key, const HarvestedRow& row) {
      if (!stamp) stamp = stamp_in(key, row);
      if (Stamp::counts(key)) digest += row.checksum;
    });
    const bool is_borrowed = std::ranges::none_of(choice.leaves, [&](const Leaf& leaf) {
      return leaf.trust >= 0 && leaf.first == Key(Table::settings, Setting::stamp);
    });
    choice.result.stamp = stamp;
    choice.result.is_complete = stamp && stamp->digest == digest;
    choice.result.generation = stamp ? stamp->generation + (is_borrowed ? 1 : 0) : 0;
    choice.result.fits_previous_journal = choice.result.is_complete && is_borrowed;
    if (choice.result.is_complete) digest_ = digest;
    return choice;
  }

  // The best that the newest meta page leads to.
  std::optional<Choice> from_meta_page(bool in_doubt) {
    const auto meta = newest_meta_page(file_);
    if (!meta) return std::nullopt;
    DatabaseWalk walk(file_, progress_);
    walk.walk_commit(*meta);
    if (in_doubt && !walk.stamp()) return std::nullopt;  // It may be from before the first row.
    std::optional<Choice> fallback;
    for (const Witness witness : {Witness::both, Witness::free_list, Witness::branches}) {
      Choice choice = try_out(walk, witness, meta->last_page);
      if (choice.result.is_complete) return choice;
      if (!fallback) fallback = std::move(choice);
    }
    if (!walk.has_sound_free_list() && !walk.found_all_tables()) return std::nullopt;
    fallback->result.may_be_stale = !walk.has_sound_free_list();
    return fallback;
  }

  // A whole commit from `generation` on, found by its list of tables.
  std::optional<Choice> from_catalogs(uint64_t generation) {
    for (const auto& [its_generation, page] : catalogs_) {
      if (its_generation < generation) break;
      DatabaseWalk walk(file_, progress_);
      walk.walk_tables(catalog_at(page));
      Choice choice = try_out(walk, Witness::branches, 0);
      if (choice.result.is_complete) return choice;
    }
    return std::nullopt;
  }

  Choice from_all_leaves() {
    DatabaseWalk walk(file_, progress_);
    if (!catalogs_.empty()) walk.walk_tables(catalog_at(catalogs_.front().second));
    Choice choice = try_out(walk, Witness::both, UINT64_MAX);
    choice.result.may_be_stale = !choice.result.is_complete;
    return choice;
  }

  Choice choose() {
    const bool in_doubt = doubt_meta_pages(file_).has_value();
    std::optional<Choice> choice = from_meta_page(in_doubt);
    const bool is_complete = choice && choice->result.is_complete;
    if (is_complete && !in_doubt) return *choice;
    // Without the pages of the last commit, nothing shows how many commits there were.
    const bool last_is_lost = !choice && !in_doubt;
    const uint64_t oldest = choice ? choice->result.generation + (is_complete ? 1 : 0) : 1;
    if (auto whole = from_catalogs(oldest)) choice = std::move(whole);
    if (!choice) choice = from_all_leaves();
    const Stamp newest = settings_.empty() ? Stamp() : settings_.front().first;
    choice->result.is_older =
        last_is_lost ||
        (in_doubt && newest.generation > choice->result.generation && newest.digest != digest_);
    return *choice;
  }

  LmdbFile file_;
  const ProgressCallback& progress_;
  std::vector<std::optional<Key>> first_keys_;
  std::vector<std::pair<Stamp, uint64_t>> settings_;     // With their pages; the newest first.
  std::vector<std::pair<uint64_t, uint64_t>> catalogs_;  // Generation and page; the newest first.
  std::optional<uint64_t> digest_;                       // Of the last choice that was complete.
};

}  // namespace
}  // namespace dictfs::store::check

namespace dictfs::store {

Salvage salvage_database(File& file, const std::function<void(const Row&)>& add,
                         const ProgressCallback& progress) {
  return check::Salvager(file, progress).run(add);
}

}  // namespace dictfs::store
