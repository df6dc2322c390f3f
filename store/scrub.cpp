#include "store/scrub.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <thread>

#include "store/check/lost_pages.h"
#include "store/check/segment_scrub.h"
#include "store/engine.h"
#include "store/host/layout.h"
#include "store/remote/bucket_scrub.h"
#include "store/store.h"

namespace dictfs::store {
namespace {

using Clock = std::chrono::steady_clock;
using Kind = Problem::Kind;
using State = check::SegmentVerdict::State;

// While users are at work, the scrub rests this many times as long as it has worked.
constexpr int kRestsPerWork = 4;
constexpr std::chrono::milliseconds kRestStep{50};
constexpr std::chrono::seconds kSaveEvery{2};

uint64_t seconds_now() {
  return static_cast<uint64_t>(Timestamp::now().seconds);
}

class Scrub {
 public:
  Scrub(Engine& engine, ScrubStart start, ScrubReach reach, const ProgressCallback& progress)
      : engine_(engine), health_(engine.health), progress_(progress), state_(health_.record()) {
    if (engine.replicator) {
      bucket_.emplace(*engine.replicator, reach == ScrubReach::bucket, health_.writable(),
                      [this](bool is_healed, std::string text) {
                        if (is_healed) health_.note_healed(0);
                        note(is_healed, Kind::segment, std::move(text));
                      });
    }
    report_.was_resumed =
        start == ScrubStart::where_interrupted && state_.unfinished_scrub.started != 0;
    if (report_.was_resumed) return;
    state_.unfinished_scrub = {.started = seconds_now()};
    state_.errors_before_scrub = state_.errors.total();
    state_.next_to_scrub = SegmentId::none;
    state_.damaged_segments.clear();
  }

  ScrubReport run() {
    try {
      scrub_format_file();
      if (scrub_metadata()) scrub_data();
      if (bucket_) bucket_->finish(progress_);
    } catch (const Error&) {
      save_position();
      throw;
    }
    finish();
    return std::move(report_);
  }

 private:
  void note(bool is_healed, Kind kind, std::string text) {
    (is_healed ? report_.healed : report_.unhealed).push_back({kind, std::move(text)});
    ++(is_healed ? state_.unfinished_scrub.healed : unhealed_files_);
  }

  void scrub_format_file() {
    try {
      const Format found = read_format(*engine_.directory);
      require_same_store(*engine_.directory, found.store_id, engine_.format.store_id);
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      const bool is_healed =
          health_.writable() && fits([&] { replace_format(*engine_.directory, engine_.format); });
      if (is_healed) health_.note_healed(0);
      note(is_healed, Kind::format, "the format file is damaged or missing");
    }
  }

  // The database and the log are each other's second copy. False if the rows cannot be trusted.
  bool scrub_metadata() {
    // Neither has a log, and an image's rows were verified when it was opened.
    if (engine_.recovered.stamp.is_format_1() || engine_.image_bytes) return true;
    Committer& committer = engine_.committer;
    const Committer::LogVerdict log = committer.scrub_log(progress_);
    for (const std::string& text : log.mended) note(true, Kind::segment, text);
    const auto database_fault = committer.scrub_database(progress_);
    state_.unfinished_scrub.checked_bytes +=
        report_.was_resumed ? 0 : committer.log_bytes() + engine_.metadata->database_bytes();
    bool rows_are_sound = !database_fault;
    if (database_fault) {
      rows_are_sound = log.is_whole && health_.writable() && committer.restore_database(progress_);
      if (rows_are_sound) health_.note_healed(0);
      note(rows_are_sound, Kind::database, *database_fault);
    }
    if (log.fault) {
      const bool is_healed =
          rows_are_sound && health_.writable() && committer.checkpoint(progress_);
      if (is_healed) health_.note_healed(0);
      note(is_healed, Kind::segment, *log.fault);
    }
    return rows_are_sound;
  }

  void scrub_data() {
    Progress& done = scrubbed_;
    scan_in_steps(*engine_.metadata, KeyRange::prefix(Table::segments), [&](auto&, const Row& row) {
      const uint64_t bytes = SegmentInfo::decode(row.value).length_bytes;
      done.total += bytes;
      if (SegmentId{row.key.parts[0]} < state_.next_to_scrub) done.done += bytes;
    });
    for (const SegmentId id : std::vector(state_.damaged_segments)) scrub_one(id);
    // The second lap takes what has been written or moved during the first.
    for (int lap = 0; lap < 2; ++lap) {
      seal_all();
      const SegmentId end = MetadataReader(*engine_.metadata).superblock().next_segment;
      for (next_ = std::max(next_, state_.next_to_scrub); next_ < end;) step(end);
    }
    seal_all();
    auto losses =
        check::find_lost_bytes(*engine_.metadata, engine_.buffer, std::move(lost_), progress_);
    std::ranges::move(losses, std::back_inserter(report_.unhealed));
  }

  void seal_all() {
    if (!health_.writable()) return;
    engine_.log.close(engine_.log.head().segment);
    fits([&] { engine_.compactor.seal(); });
  }

  // Takes the next segment before `end`, if there is one.
  void step(SegmentId end) {
    progress_(scrubbed_);
    SegmentId id = end;
    {
      MetadataReader reader(*engine_.metadata);
      const auto row = reader.seek(KeyRange::prefix(Table::segments).from(SegmentInfo::key(next_)));
      if (row) id = std::min(end, SegmentId{row->key.parts[0]});
    }
    const auto began = Clock::now();
    const uint64_t calls = engine_.user_calls;
    if (id < end) state_.unfinished_scrub.checked_bytes += scrub_one(id);
    next_ = std::min(advance(id), end);
    // Beyond the damage that the record has room for, an interrupted scrub must look again.
    if (!has_unrecorded_damage_) state_.next_to_scrub = next_;
    if (Clock::now() - saved_ >= kSaveEvery) save_position();
    if (engine_.user_calls != calls) rest((Clock::now() - began) * kRestsPerWork);
  }

  void rest(Clock::duration length) {
    const auto end = Clock::now() + length;
    for (auto now = Clock::now(); now < end; now = Clock::now()) {
      progress_(scrubbed_);
      std::this_thread::sleep_for(std::min<Clock::duration>(kRestStep, end - now));
    }
  }

  check::SegmentVerdict judge(SegmentId id) {
    check::SegmentVerdict verdict;
    const auto read = [&] {
      engine_.compactor.holding_segments(
          [&] { verdict = check::scrub_segment(engine_.parts, id); });
      return verdict.state != State::damaged && verdict.state != State::unsealed;
    };
    if (bucket_ && !bucket_->begin_segment(id)) return verdict;
    const bool is_whole = read() || (bucket_ && bucket_->restore_segment(id) && read());
    if (bucket_) bucket_->end_segment(id, is_whole, verdict.text);
    return verdict;
  }

  // Returns the number of bytes read.
  uint64_t scrub_one(SegmentId id) {
    check::SegmentVerdict verdict = judge(id);
    if (verdict.state == State::gone) return 0;
    ++report_.checked_segments;
    scrubbed_.done = std::min(scrubbed_.total, scrubbed_.done + verdict.read_bytes);
    if (verdict.state == State::lacks_parity) report_.segments_given_parity += rewrite(id) ? 1 : 0;
    if (verdict.text.empty()) return verdict.read_bytes;

    bool is_healed = verdict.state == State::mended;
    if (verdict.state == State::unsealed || verdict.state == State::mendable) {
      is_healed = rewrite(id);
      if (is_healed) health_.note_healed(0);
    }
    note(is_healed, Kind::segment, std::move(verdict.text));
    lost_.merge(verdict.lost_pages);
    if (!is_healed) remember_damage(id);
    return verdict.read_bytes;
  }

  // Moves the segment's records to a new one.
  bool rewrite(SegmentId id) {
    bool is_moved = false;
    const auto move = [&] {
      is_moved = engine_.compactor.rewrite(id, [&](const Progress&) { progress_(scrubbed_); });
      engine_.compactor.seal();
    };
    if (health_.writable()) fits(move);
    return is_moved;
  }

  void remember_damage(SegmentId id) {
    auto& damaged = state_.damaged_segments;
    if (std::ranges::count(damaged, id) > 0) return;
    has_unrecorded_damage_ = damaged.size() == HealthRecord::kMaxDamagedSegments;
    if (!has_unrecorded_damage_) damaged.push_back(id);
  }

  void save_position() {
    health_.change_record([&](HealthRecord& record) {
      record.unfinished_scrub = state_.unfinished_scrub;
      record.errors_before_scrub = state_.errors_before_scrub;
      record.next_to_scrub = state_.next_to_scrub;
      record.damaged_segments = state_.damaged_segments;
    });
    health_.save_record();
    saved_ = Clock::now();
  }

  void finish() {
    HealthRecord::Scrub done = state_.unfinished_scrub;
    done.finished = seconds_now();
    done.unhealed = unhealed_files_;
    report_.checked_bytes = done.checked_bytes;
    report_.healed_files = done.healed;
    health_.change_record([&](HealthRecord& record) {
      record.last_scrub = done;
      record.errors.scrub += done.unhealed;
      if (done.unhealed == 0)
        record.settled_errors = std::max(record.settled_errors, state_.errors_before_scrub);
    });
    state_ = {};
    save_position();
  }

  Engine& engine_;
  Health& health_;
  const ProgressCallback& progress_;
  HealthRecord state_;  // Only what is about the unfinished scrub counts.
  ScrubReport report_;
  std::optional<remote::BucketScrub> bucket_;
  Progress scrubbed_{.phase = "scrubbing"};
  SegmentId next_ = SegmentId::none;
  uint64_t unhealed_files_ = 0;
  std::set<uint64_t> lost_;
  bool has_unrecorded_damage_ = false;
  Clock::time_point saved_ = Clock::now();
};

}  // namespace

ScrubReport scrub(Store& store, ScrubStart start, const ProgressCallback& progress,
                  ScrubReach reach) {
  Engine& engine = store.engine();
  if (reach == ScrubReach::bucket && !engine.replicator)
    throw Error::refused(EINVAL, "the store has no bucket; leave out --remote");
  if (engine.is_scrubbing.exchange(true))
    throw Error::refused(EBUSY, "a scrub is running already; \"dictfs status\" shows it");
  const std::shared_ptr<void> ending(nullptr, [&](void*) { engine.is_scrubbing = false; });
  return Scrub(engine, start, reach, progress).run();
}

}  // namespace dictfs::store
