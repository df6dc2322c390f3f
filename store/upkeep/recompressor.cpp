#include "store/upkeep/recompressor.h"

#include <algorithm>
#include <set>

#include "base/log.h"
#include "store/upkeep/chunk_walk.h"
#include "store/upkeep/stored_sizes.h"

namespace dictfs::store {
namespace {

// Progress is reported, and an interrupt noticed, after this many batches a thread.
constexpr size_t kBatchesPerRound = 2;
// Bounds the bookkeeping for a window of tiny files.
constexpr size_t kMaxWindowRuns = 16384;

// A run with its records, and the content of those that could be read.
struct LoadedRun {
  RunId id;
  Run run;
  Bytes records;
  Bytes content;
  std::vector<size_t> slots;  // The slot of each page in the run's group.
};

}  // namespace

class Recompressor::Pass {
 public:
  Pass(Recompressor& owner, std::optional<codecs::Mode> mode, const ProgressCallback& report)
      : owner_(owner),
        metadata_(owner.parts_.metadata),
        mode_(mode),
        report_(report),
        dictionaries_(owner.parts_.dictionaries.list()),
        compressor_(owner.parts_.options.compressor) {}

  RecompressResult run() {
    offer_lasting_dictionaries();
    scan_in_steps(metadata_, KeyRange::prefix(Table::inodes), [&](auto&, const Row& row) {
      progress_.total += Inode::decode(row.value).data_pages * kPageBytes;
    });
    for_each_chunk(metadata_, default_mode(), [&](const ChunkVisit& visit) { take(visit); });
    finish_window();
    hand_over_dictionaries();
    return {tried_, rewritten_, unreadable_};
  }

 private:
  codecs::Mode default_mode() const { return mode_.value_or(owner_.parts_.options.mode); }

  // The others stay out: with them at hand, better ones would not seem worth their room, though
  // they would free that of the old ones.
  void offer_lasting_dictionaries() {
    std::set<DictionaryId> lasting;
    const uint8_t effort = Run::effort_of(default_mode(), true);
    scan_in_steps(metadata_, KeyRange::prefix(Table::runs), [&](auto&, const Row& row) {
      const Run run = Run::decode(row.value);
      if (run.effort < effort) return;
      for (const Run::Slot& slot : run.slots) lasting.insert(slot.dictionary);
    });
    for (const auto& candidate : owner_.parts_.dictionaries.compressor().candidates()) {
      const bool is_static = candidate->kind() == codecs::DictionaryKind::fixed;
      if (is_static ||
          (candidate->id() != DictionaryId::none && lasting.contains(candidate->id()))) {
        compressor_.add_candidate(candidate);
      }
    }
  }

  // Later writes go on with what the pass has learned.
  void hand_over_dictionaries() {
    const auto stored = owner_.parts_.dictionaries.list();
    for (const auto& candidate : compressor_.candidates()) {
      if (stored.contains(candidate->id()) && !dictionaries_.contains(candidate->id()) &&
          candidate->kind() != codecs::DictionaryKind::fixed) {
        owner_.parts_.dictionaries.compressor().add_candidate(candidate);
      }
    }
  }

  bool is_retired(DictionaryId id) const {
    const auto found = dictionaries_.find(id);
    return found != dictionaries_.end() &&
           (found->second.retired ||
            std::ranges::any_of(found->second.parts, [&](DictionaryId part) {
              return dictionaries_.contains(part) && dictionaries_.at(part).retired;
            }));
  }

  // A page that stays keeps its dictionary alive, so it is charged its share of that.
  size_t cost_of_keeping(const Run::Slot& slot) const {
    if (is_retired(slot.dictionary)) return SIZE_MAX;
    const auto found = dictionaries_.find(slot.dictionary);
    if (found == dictionaries_.end() || found->second.pinned) return slot.record_bytes;
    return slot.record_bytes + DictionaryInfo::kCopies * found->second.packed_bytes /
                                   std::max<uint64_t>(found->second.pages, 1);
  }

  bool is_due(const Run& run, codecs::Mode mode) const {
    return (mode != codecs::Mode::off && run.effort < Run::effort_of(mode, true)) ||
           std::ranges::any_of(run.slots,
                               [&](const Run::Slot& slot) { return is_retired(slot.dictionary); });
  }

  void take(const ChunkVisit& visit) {
    codecs::Policy policy = visit.policy;
    if (mode_ && policy.mode != codecs::Mode::off) policy.mode = *mode_;
    RunId previous = RunId::none;
    for (size_t place = 0; place < visit.chunk.pages().size(); ++place) {
      const RunId id = visit.chunk.at(place).run();
      if (id == RunId::none || std::exchange(previous, id) == id || in_window_.contains(id))
        continue;
      load(id, {.file = number(visit.inode),
                .first_page = number(first_page_of(visit.index)) + place,
                .policy = policy});
    }
    walked_bytes_ += visit.chunk.data_pages() * kPageBytes;
    if (window_bytes_ >= codecs::Compressor::recompress_window_bytes(policy.mode) ||
        runs_.size() >= kMaxWindowRuns) {
      finish_window();
    }
    if (runs_.empty()) report(walked_bytes_);
  }

  void report(uint64_t done) {
    progress_.done = std::min(done, progress_.total);
    report_(progress_);
  }

  void load(RunId id, codecs::PageGroup group) {
    const auto look_up = [&] { return MetadataReader(metadata_).find<Run>(Run::key(id)); };
    for (std::optional<Run> run = look_up(); run && is_due(*run, group.policy.mode);) {
      try {
        add_to_window({id, *run}, group);
        return;
      } catch (const Error& error) {
        const std::optional<Run> fresh = look_up();
        if (fresh == run) {
          log_error("cannot recompress part of inode {}: {}; run \"dictfs fsck\"", group.file,
                    error.what());
          unreadable_ += std::ranges::count_if(run->slots, &Run::Slot::references);
          in_window_.insert(id);
          return;
        }
        run = fresh;
      }
    }
  }

  void add_to_window(LoadedRun loaded, codecs::PageGroup group) {
    const Run& run = loaded.run;
    loaded.records.resize(run.position_of(run.slots.size()).offset - run.position.offset);
    owner_.parts_.reader.read(run.position, loaded.records, OpenMode::read);
    ByteReader records(loaded.records);
    codecs::DictionaryPtr dictionary;
    std::vector<size_t> lengths;
    Page page;
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      const ByteView record = records.bytes(run.slots[slot].record_bytes);
      if (!run.is_live(slot)) continue;
      lengths.push_back(
          owner_.parts_.loader.decode(PageRef(loaded.id, slot), record, page, dictionary)
              .page_bytes);
      ByteWriter(loaded.content).bytes(ByteView(page).first(lengths.back()));
      loaded.slots.push_back(slot);
    }
    loaded.content.shrink_to_fit();
    ByteReader content(loaded.content);
    for (const size_t length : lengths) group.pages.push_back(content.bytes(length));
    window_bytes_ += loaded.content.size();
    in_window_.insert(loaded.id);
    groups_.push_back(std::move(group));
    runs_.push_back(std::move(loaded));  // The content stays where the group points.
  }

  void finish_window() {
    if (runs_.empty()) return;
    const auto plan = compressor_.plan(groups_);
    const std::vector<size_t> bounds = batch_bounds(groups_);
    const size_t batches = bounds.size() - 1;
    const size_t round =
        kBatchesPerRound * std::max<size_t>(owner_.parts_.workers.thread_count(), 1);
    const uint64_t start = progress_.done;
    for (size_t first = 0; first < batches; first += round) {
      report(start + (walked_bytes_ - start) * first / batches);
      owner_.parts_.workers.for_each(std::min(round, batches - first), [&](size_t batch) {
        rewrite(*plan, bounds[first + batch], bounds[first + batch + 1]);
      });
    }
    runs_.clear();
    groups_.clear();
    in_window_.clear();
    window_bytes_ = 0;
    report(walked_bytes_);
  }

  // For each page of the group, whether its new record is the one to keep.
  std::vector<bool> choose(const LoadedRun& loaded, const codecs::EncodedGroup& encoded) const {
    std::vector<bool> better;
    for (size_t i = 0; i < encoded.pages.size(); ++i) {
      const Run::Slot& old = loaded.run.slots[loaded.slots[i]];
      const size_t offset =
          loaded.run.position_of(loaded.slots[i]).offset - loaded.run.position.offset;
      const size_t descriptor_bytes =
          old.record_bytes -
          Record::parse(ByteView(loaded.records).subspan(offset, old.record_bytes),
                        metadata_.store_id(), PageRef(loaded.id, loaded.slots[i]))
              .payload.size();
      const bool gains_id = encoded.pages[i].dictionary && old.dictionary == DictionaryId::none;
      better.push_back(encoded.pages[i].payload_bytes + descriptor_bytes + (gains_id ? 2 : 0) <
                       cost_of_keeping(old));
    }
    return better;
  }

  void add_mixed_run(RunBatch& batch, size_t group, const codecs::EncodedGroup& encoded,
                     const std::vector<bool>& better) {
    const LoadedRun& loaded = runs_[group];
    ByteReader records(loaded.records);
    ByteReader payloads(encoded.payloads);
    size_t page = 0;
    for (const Run::Slot& slot : loaded.run.slots) {
      const ByteView record = records.bytes(slot.record_bytes);
      if (slot.references == 0) {
        batch.add_gap();
        continue;
      }
      const ByteView payload = payloads.bytes(encoded.pages[page].payload_bytes);
      if (better[page]) {
        batch.add_encoded(encoded.pages[page], payload, groups_[group].pages[page].size());
      } else {
        batch.add_record(slot, record);
      }
      ++page;
    }
  }

  void rewrite(const codecs::WindowPlan& plan, size_t first_group, size_t end_group) {
    RunBatch batch(metadata_.store_id(), owner_.parts_.dictionaries);
    std::vector<std::pair<RunId, uint8_t>> unchanged;
    for (size_t group = first_group; group < end_group; ++group) {
      const LoadedRun& loaded = runs_[group];
      const auto encoded = compressor_.encode(plan, groups_, group);
      const std::vector<bool> better = choose(loaded, encoded);
      const auto gains = static_cast<uint64_t>(std::ranges::count(better, true));
      tried_ += better.size();
      rewritten_ += gains;
      const uint8_t effort = Run::effort_of(groups_[group].policy.mode, true);
      if (gains == 0) {
        unchanged.emplace_back(loaded.id, effort);
        continue;
      }
      batch.begin_run(loaded.id, effort);
      add_mixed_run(batch, group, encoded, better);
    }
    const UpkeepParts& parts = owner_.parts_;
    const auto claim = parts.admission.claim(0);
    batch.write(parts.log, Purpose::growth);
    parts.log.sync();
    Edit edit = parts.admission.edit();
    batch.enter_as_replacements(edit.ledger());
    parts.admission.confirm(edit);
    for (const auto& [id, effort] : unchanged) {
      if (Run* run = edit.ledger().find_run(id)) run->effort = std::max(run->effort, effort);
    }
    edit.commit();
  }

  Recompressor& owner_;
  Metadata& metadata_;
  const std::optional<codecs::Mode> mode_;
  const ProgressCallback& report_;
  const std::map<DictionaryId, DictionaryInfo> dictionaries_;  // As the pass began.
  codecs::Compressor compressor_;
  Progress progress_{.phase = "recompressing"};
  uint64_t walked_bytes_ = 0;

  std::vector<LoadedRun> runs_;
  std::vector<codecs::PageGroup> groups_;  // One for each of runs_.
  std::set<RunId> in_window_;
  size_t window_bytes_ = 0;

  std::atomic<uint64_t> tried_ = 0;
  std::atomic<uint64_t> rewritten_ = 0;
  uint64_t unreadable_ = 0;
};

RecompressResult Recompressor::run(std::optional<codecs::Mode> mode,
                                   const ProgressCallback& progress,
                                   const std::function<void(InodeId)>& on_resized) {
  const std::lock_guard lock(mutex_);
  parts_.health.require_writable();
  parts_.flusher.drain();
  const RecompressResult result = Pass(*this, mode, progress).run();
  refresh_stored_sizes(parts_.metadata, parts_.admission, on_resized);
  parts_.committer.commit();
  return result;
}

}  // namespace dictfs::store
