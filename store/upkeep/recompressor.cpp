#include "store/upkeep/recompressor.h"

#include <algorithm>
#include <cerrno>
#include <set>

#include "store/upkeep/regrouper.h"
#include "store/upkeep/run_rewriter.h"
#include "store/upkeep/stored_sizes.h"

namespace dictfs::store {

class Recompressor::Pass {
 public:
  Pass(const UpkeepParts& parts, const ProgressCallback& report)
      : parts_(parts),
        report_(report),
        known_(parts.dictionaries.list()),
        rules_(parts.metadata, parts.dictionaries),
        compressor_(parts.options.compressor),
        rewriter_(parts, rules_, compressor_) {
    compressor_.set_stored_dictionaries(known_.size());
  }

  RecompressResult recompress(std::optional<codecs::Mode> mode) {
    rules_.drop_retired_dictionaries();
    offer_lasting_dictionaries(mode.value_or(parts_.options.mode));
    rewriter_.configure({.improves = true});
    walk("recompressing", mode,
         [&](PageLocator& locator, RunId id, const Run& run, codecs::Mode wanted) {
           return (wanted != codecs::Mode::off && run.effort < Run::effort_of(wanted, true)) ||
                  rules_.is_private(id) != run.is_private ||
                  (rules_.stale_slots(locator, id, run) != 0 && run.mode() <= wanted) ||
                  needs_dropped_dictionary(run);
         });
    const RecompressResult first = rewriter_.result();
    // Pages that lose their dictionary may bring in a built-in one, which has to repay itself too.
    for (int turn = 0; turn < 3; ++turn) {
      const size_t dropped = rules_.dropped().size();
      rules_.drop_costly_dictionaries(parts_.loader, report_);
      if (turn > 0 && rules_.dropped().size() == dropped) break;
      for (const DictionaryId id : rules_.dropped()) compressor_.remove_candidate(id);
      rewrite_stale_runs(false);
    }
    hand_over_dictionaries();
    // A page that was taken twice counts once.
    return {first.pages_tried, first.pages_rewritten, rewriter_.result().pages_unreadable};
  }

  // Returns whether it has rewritten anything.
  bool free_bases(bool only_costly) {
    for (const auto& candidate : parts_.dictionaries.compressor().candidates())
      compressor_.add_candidate(candidate);
    rewrite_stale_runs(only_costly);
    hand_over_dictionaries();
    return rewriter_.result().pages_rewritten > 0;
  }

 private:
  // The others stay out: with them at hand, better ones would not seem worth their room, though
  // they would free that of the old ones.
  void offer_lasting_dictionaries(codecs::Mode mode) {
    std::set<DictionaryId> lasting;
    scan_in_steps(parts_.metadata, KeyRange::prefix(Table::runs), [&](auto&, const Row& row) {
      const Run run = Run::decode(row.value);
      if (run.effort < Run::effort_of(mode, true)) return;
      for (const Run::Slot& slot : run.slots) lasting.insert(slot.dictionary);
    });
    for (const auto& candidate : parts_.dictionaries.compressor().candidates()) {
      const bool is_static = candidate->kind() == codecs::DictionaryKind::fixed;
      if (is_static ||
          (candidate->id() != DictionaryId::none && lasting.contains(candidate->id()))) {
        compressor_.add_candidate(candidate);
      }
    }
  }

  // Later writes go on with what the pass has learned.
  void hand_over_dictionaries() {
    const auto stored = parts_.dictionaries.list();
    for (const auto& candidate : compressor_.candidates()) {
      if (stored.contains(candidate->id()) && !known_.contains(candidate->id()) &&
          candidate->kind() != codecs::DictionaryKind::fixed) {
        parts_.dictionaries.compressor().add_candidate(candidate);
      }
    }
  }

  bool needs_dropped_dictionary(const Run& run) const {
    return std::ranges::any_of(run.slots, [&](const Run::Slot& slot) {
      return rules_.dropped().contains(slot.dictionary);
    });
  }

  // Rewriting dependents leaves dead pages in their bases' groups, which is work for another round.
  // New records can lose a race for their bases, so the last rounds look for none.
  void rewrite_stale_runs(bool only_costly) {
    const int rounds = only_costly ? 2 : 4;
    for (int round = 0; round < rounds; ++round) {
      const auto is_stale = [&](PageLocator& locator, RunId id, const Run& run) {
        return !rewriter_.is_unreadable(id) && rules_.stale_slots(locator, id, run) != 0 &&
               (!only_costly || RewriteRules::is_wasteful(locator, run));
      };
      bool has_work = false;
      scan_in_steps(parts_.metadata, KeyRange::prefix(Table::runs),
                    [&](MetadataReader& reader, const Row& row) {
                      PageLocator locator(reader);
                      has_work = has_work ||
                                 is_stale(locator, RunId{row.key.parts[0]}, Run::decode(row.value));
                    });
      if (!has_work) return;
      rewriter_.configure({.finds_bases = round < 2});
      walk("freeing dead bases", std::nullopt,
           [&](PageLocator& locator, RunId id, const Run& run, codecs::Mode) {
             return is_stale(locator, id, run) &&
                    (round > 0 || !rules_.waits_for_dependents(locator, run));
           });
    }
  }

  void walk(std::string_view phase, std::optional<codecs::Mode> mode, RunRewriter::IsDue is_due) {
    if (!total_bytes_) total_bytes_ = rules_.survey_files(report_);
    Progress progress{phase, 0, *total_bytes_};
    uint64_t walked_bytes = 0;
    const auto report = [&](uint64_t done) {
      progress.done = std::min(done, progress.total);
      report_(progress);
    };
    const auto finish_window = [&] {
      const uint64_t start = progress.done;
      report(start);
      rewriter_.finish([&](std::span<RunBatch> batches, double share) {
        store(batches);
        report(start + static_cast<uint64_t>(share * static_cast<double>(walked_bytes - start)));
      });
    };
    for_each_chunk(parts_.metadata, mode.value_or(parts_.options.mode), [&](ChunkVisit visit) {
      if (mode && visit.policy.mode != codecs::Mode::off) visit.policy.mode = *mode;
      rewriter_.take(visit, is_due);
      walked_bytes += visit.chunk.data_pages() * kPageBytes;
      if (rewriter_.is_full(visit.policy.mode)) finish_window();
      if (rewriter_.is_empty()) report(walked_bytes);
    });
    finish_window();
  }

  void store(std::span<RunBatch> batches) {
    const auto claim = parts_.admission.claim(0);
    for (RunBatch& batch : batches) batch.write(parts_.log, Purpose::growth);
    parts_.log.sync();
    for (const RunBatch& batch : batches) {
      Edit edit = parts_.admission.edit();
      batch.enter_as_replacements(edit.ledger());
      parts_.admission.confirm(edit);
      edit.commit();
    }
  }

  const UpkeepParts& parts_;
  const ProgressCallback& report_;
  const std::map<DictionaryId, DictionaryInfo> known_;  // As the pass began.
  RewriteRules rules_;
  codecs::Compressor compressor_;
  RunRewriter rewriter_;
  std::optional<uint64_t> total_bytes_;
};

std::unique_lock<std::mutex> Recompressor::wait_for_turn() {
  ++waiters_;
  std::unique_lock lock(mutex_);
  --waiters_;
  return lock;
}

std::unique_lock<std::mutex> Recompressor::try_exclude() {
  return recompressions_ > 0 ? std::unique_lock<std::mutex>() : wait_for_turn();
}

RecompressResult Recompressor::run(std::optional<codecs::Mode> mode,
                                   const ProgressCallback& progress,
                                   const std::function<void(InodeId)>& on_resized) {
  ++recompressions_;
  const std::shared_ptr<void> counted(nullptr, [this](void*) { --recompressions_; });
  const auto turn = wait_for_turn();
  parts_.health.require_writable();
  parts_.flusher.drain();
  Regrouper(parts_).run(progress);
  const RecompressResult result = Pass(parts_, progress).recompress(mode);
  refresh_stored_sizes(parts_.metadata, parts_.admission, on_resized);
  parts_.committer.commit();
  return result;
}

void Recompressor::free_dead_bases(const ProgressCallback& progress) {
  const auto turn = try_exclude();
  if (!turn) return;
  const auto free_bases = [&] {
    const uint64_t dead_bytes = MetadataReader(parts_.metadata).superblock().dead_base_bytes;
    return dead_bytes > 0 && Pass(parts_, progress).free_bases(false);
  };
  // Regrouping first spares its pages a rewrite. Those that were bases can move only afterwards.
  Regrouper(parts_).run(progress);
  if (!free_bases()) return;
  if (Regrouper(parts_).run(progress) > 0) free_bases();
  refresh_stored_sizes(parts_.metadata, parts_.admission, [](InodeId) {});
}

void Recompressor::free_costly_bases(const ProgressCallback& progress) {
  const std::unique_lock turn(mutex_, std::try_to_lock);
  if (!turn) return;
  const ProgressCallback unless_wanted = [&](const Progress& state) {
    if (waiters_ > 0) throw Error::refused(ECANCELED);
    progress(state);
  };
  if (!Pass(parts_, unless_wanted).free_bases(true)) return;
  refresh_stored_sizes(parts_.metadata, parts_.admission, [](InodeId) {});
}

}  // namespace dictfs::store
