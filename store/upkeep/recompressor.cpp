#include "store/upkeep/recompressor.h"

#include <algorithm>
#include <cerrno>
#include <set>
#include <utility>

#include "store/upkeep/regrouper.h"
#include "store/upkeep/run_rewriter.h"
#include "store/upkeep/stored_sizes.h"

namespace dictfs::store {
namespace {

codecs::Scheduler on_all_workers(WorkerPool& workers) {
  return {[&workers](size_t count, const auto& body) { workers.for_each(count, body); }};
}

}  // namespace

class Recompressor::Pass {
 public:
  Pass(const UpkeepParts& parts, const ProgressCallback& report, SimilarIndex& similar,
       codecs::Scheduler scheduler, std::optional<Cold> cold = std::nullopt)
      : parts_(parts),
        report_(report),
        scheduler_(std::move(scheduler)),
        cold_(cold),
        known_(parts.dictionaries.list()),
        rules_(parts.metadata, parts.dictionaries),
        compressor_(parts.options.compressor),
        rewriter_(parts, rules_, compressor_, similar, scheduler_) {
    compressor_.set_stored_dictionaries(known_.size());
  }
  Pass(const UpkeepParts& parts, const ProgressCallback& report)
      : Pass(parts, report, parts.similar, on_all_workers(parts.workers)) {}

  RecompressResult recompress(std::optional<codecs::Mode> mode) {
    rules_.drop_retired_dictionaries();
    const auto is_due = [&](PageLocator& locator, RunId id, const Run& run, codecs::Mode wanted) {
      return (wanted != codecs::Mode::off && run.effort < Run::effort_of(wanted, true)) ||
             rules_.is_private(id) != run.is_private ||
             (rules_.stale_slots(locator, id, run) != 0 && run.mode() <= wanted) ||
             needs_dropped_dictionary(run);
    };
    if (!survey(mode, is_due) && cold_) return {};
    offer_lasting_dictionaries(mode.value_or(default_mode()));
    rewriter_.configure({.improves = true, .survey = &survey_});
    walk("recompressing", mode, is_due);
    survey_ = {};
    const RecompressResult first = rewriter_.result();
    // Pages that lose their dictionary may bring in a built-in one, which has to repay itself too.
    for (int turn = 0; turn < 3; ++turn) {
      const size_t dropped = rules_.dropped().size();
      rules_.drop_costly_dictionaries(parts_.loader, reach(), report_);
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
  codecs::Mode default_mode() const { return cold_ ? cold_->mode : parts_.options.mode.get(); }

  // Work that nobody asked for fetches nothing from a bucket.
  StoredPages::Reach reach() const {
    return cold_ ? StoredPages::Reach::folder : StoredPages::Reach::anywhere;
  }

  bool may_take(const ChunkVisit& visit, PageLocator& locator, RunId id, const Run& run) const {
    if (!cold_) return true;
    if (id >= cold_->runs_below && visit.changed >= cold_->files_changed_before) return false;
    bool is_near = false;
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      // The records lie together, but each can have its bases elsewhere.
      if (!run.slots[slot].is_needed() || (is_near && run.slots[slot].bases.empty())) continue;
      if (parts_.loader.is_far(locator.locate_record({id, slot}))) return false;
      is_near = true;
    }
    return is_near;
  }

  void visit_chunks(std::optional<codecs::Mode> mode, FunctionRef<void(const ChunkVisit&)> visit) {
    if (!total_bytes_) total_bytes_ = rules_.survey_files(report_);
    for_each_chunk(parts_.metadata, mode.value_or(default_mode()), [&](ChunkVisit one) {
      if (mode && one.policy.mode != codecs::Mode::off) one.policy.mode = *mode;
      visit(one);
    });
  }

  // Surveys the runs that are due for max or archive mode. Returns whether any run at all is due.
  bool survey(std::optional<codecs::Mode> mode, RunRewriter::IsDue is_due) {
    bool has_work = false;
    Progress progress{.phase = "listing runs"};
    visit_chunks(mode, [&](const ChunkVisit& visit) {
      report_(progress);
      progress.done += visit.chunk.data_pages() * kPageBytes;
      RunId previous = RunId::none;
      for (const PageRef page : visit.chunk.pages()) {
        const RunId id = page.run();
        if (page.is_hole() || std::exchange(previous, id) == id || survey_.has(id)) continue;
        try {
          MetadataReader reader(parts_.metadata);
          PageLocator locator(reader);
          const Run run = locator.run(id);
          if (!may_take(visit, locator, id, run) || !is_due(locator, id, run, visit.policy.mode))
            continue;
        } catch (const Error& error) {
          // The rewriter will report it.
          if (error.kind() != Error::Kind::corruption) throw;
        }
        has_work = true;
        if (visit.policy.mode >= codecs::Mode::max) survey_.add(id, visit.policy.type);
      }
    });
    survey_.read(parts_, scheduler_, report_);
    return has_work;
  }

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

  // Goes through all files once for each family of the survey.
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
    const size_t most_bytes = codecs::Compressor::recompress_window_bytes(codecs::Mode::max);
    for (const RunSurvey::Family& family : survey_.families()) {
      // A scrap of a family would get a poor dictionary, so its windows are of one size.
      if (rewriter_.window_bytes() + family.bytes > most_bytes) finish_window();
      const uint64_t windows = divide_up(family.bytes, most_bytes);
      const uint64_t even_bytes = windows > 1 ? family.bytes / windows + kMiB / 2 : most_bytes;
      const auto is_member = [&](RunId id) { return survey_.class_of(id) == family.page_class; };
      visit_chunks(mode, [&](const ChunkVisit& visit) {
        rewriter_.take(visit, [&](PageLocator& locator, RunId id, const Run& run, auto wanted) {
          return is_member(id) && may_take(visit, locator, id, run) &&
                 is_due(locator, id, run, wanted);
        });
        walked_bytes += kPageBytes * std::ranges::count_if(visit.chunk.pages(), [&](PageRef page) {
                          return !page.is_hole() && is_member(page.run());
                        });
        const size_t usual_bytes = codecs::Compressor::recompress_window_bytes(visit.policy.mode);
        if (rewriter_.is_full(std::min<uint64_t>(even_bytes, usual_bytes))) finish_window();
        report(rewriter_.is_empty() ? walked_bytes : progress.done);
      });
    }
    finish_window();
  }

  void store(std::span<RunBatch> batches) {
    const auto claim = parts_.admission.claim(0);
    for (RunBatch& batch : batches) batch.write(parts_.log, Purpose::growth);
    parts_.log.sync();
    for (const RunBatch& batch : batches) {
      parts_.admission.commit_large(
          [&](Edit& edit) { batch.enter_as_replacements(edit.ledger()); });
    }
  }

  const UpkeepParts& parts_;
  const ProgressCallback& report_;
  const codecs::Scheduler scheduler_;
  const std::optional<Cold> cold_;
  const std::map<DictionaryId, DictionaryInfo> known_;  // As the pass began.
  RewriteRules rules_;
  codecs::Compressor compressor_;
  RunSurvey survey_;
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
  Regrouper(parts_).run_alone(progress, [](const ChunkVisit&) { return true; });
  // What the store's own index holds depends on the timing of past writes.
  SimilarIndex similar(parts_.metadata, parts_.loader, parts_.workers);
  const RecompressResult result =
      Pass(parts_, progress, similar, on_all_workers(parts_.workers)).recompress(mode);
  refresh_stored_sizes(parts_.metadata, parts_.admission, on_resized);
  parts_.committer.commit();
  return result;
}

void Recompressor::run_on_cold_data(const Cold& cold, const std::function<void()>& give_way) {
  const std::unique_lock turn(mutex_, std::try_to_lock);
  if (!turn) throw Error::refused(ECANCELED);
  const ProgressCallback progress = [&](const Progress&) { give_way(); };
  Regrouper(parts_).run_in_background(
      progress, [&](const ChunkVisit& visit) { return visit.changed < cold.files_changed_before; });
  SimilarIndex similar(parts_.metadata, parts_.loader, parts_.workers);
  const RecompressResult result =
      Pass(parts_, progress, similar, {.give_way = give_way}, cold).recompress(std::nullopt);
  if (result.pages_tried > 0)
    refresh_stored_sizes(parts_.metadata, parts_.admission, [](InodeId) {});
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
