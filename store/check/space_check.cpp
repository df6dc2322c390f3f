#include <algorithm>
#include <array>
#include <map>

#include "store/check/page_check.h"

namespace dictfs::store::check {
namespace {

class SpaceCheck {
 public:
  SpaceCheck(Inspection& inspection, PageCheck& pages, DictionaryCheck& dictionaries)
      : inspection_(inspection),
        rows_(inspection.rows),
        pages_(pages),
        dictionaries_(dictionaries) {}

  void run() {
    inspection_.each(Table::segments, [&](const Row& row) { read_segment(row); });
    inspection_.each(Table::runs, [&](const Row& row) { check_run(row); });
    check_placements();
    adopt_unlisted_files();
    check_totals();
  }

 private:
  // Sums are taken over the rows as they were stored, to judge the stored counts, and over the
  // mended rows, to replace them. One fault then makes one problem.
  struct Segment {
    std::optional<SegmentInfo> stored;
    bool is_short = false;  // The file ends before the row says.
    uint64_t stored_live_bytes = 0;
    SegmentInfo mended;
  };

  std::optional<uint64_t> size_of(SegmentId id) {
    return inspection_.segments.store().size_of({id});
  }

  bool file_reaches(SegmentId id, uint64_t length_bytes) {
    if (length_bytes == 0 || size_of(id) >= length_bytes) {
      return true;
    }
    try {
      std::array<uint8_t, 1> last{};  // A patch may hold it.
      inspection_.segments.read({id, length_bytes - 1}, last, OpenMode::read);
      return true;
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      return false;
    }
  }

  void read_segment(const Row& row) {
    const SegmentId id{row.key.parts[0]};
    const SegmentInfo info = SegmentInfo::decode(row.value);
    const bool is_short = !file_reaches(id, info.length_bytes);
    segments_[id] = {info, is_short, 0, {info.length_bytes, 0, info.has_header, info.is_sealed}};
    if (!is_short) return;
    const std::string name = to_string(SegmentName{id});
    const auto size = size_of(id);
    segments_[id].mended.length_bytes = size.value_or(0);
    inspection_.note(Kind::segment, size ? fmt::format("{} is cut short: it has {} of its {} bytes",
                                                       name, *size, info.length_bytes)
                                         : name + " is missing");
  }

  void check_run(const Row& row) {
    const RunId id{row.key.parts[0]};
    const Run stored = Run::decode(row.value);
    Run run = pages_.mended(id, stored);
    Segment& segment = segments_[run.position.segment];
    const auto end = [&] { return run.position_of(run.slots.size()).offset; };
    if (end() > segment.mended.length_bytes) {
      // Compaction reads a run's dead records too, so they must be in the file.
      while (!run.slots.empty() && !run.is_stored(run.slots.size() - 1)) run.slots.pop_back();
      if (segment.stored && !segment.is_short) {
        inspection_.note(Kind::count,
                         fmt::format("run {} lies past the recorded end of {}", number(id),
                                     to_string(SegmentName{run.position.segment})));
      }
    }
    if (stored.live_bytes() == 0 && run.live_bytes() == 0) {
      inspection_.note(Kind::count, fmt::format("run {} has no page in use", number(id)));
    }
    segment.stored_live_bytes += stored.live_bytes();
    segment.mended.live_bytes += run.live_bytes();
    stored_dead_base_bytes_ += stored.dead_base_bytes();
    mended_dead_base_bytes_ += run.dead_base_bytes();
    count_dictionary_pages(stored, &DictionaryCheck::Pages::stored);
    count_dictionary_pages(run, &DictionaryCheck::Pages::mended);
    if (run.live_bytes() == 0) {
      rows_.erase(row.key);
      const Key key = Placement::key(run.position);
      if (rows_.find<Placement>(key).value_or(Placement()).run == id) rows_.erase(key);
      return;
    }
    segment.mended.length_bytes = std::max(segment.mended.length_bytes, end());
    placed_.emplace_back(run.position, id);
    if (run != stored) rows_.put(row.key, run.encode());
  }

  void count_dictionary_pages(const Run& run, uint64_t DictionaryCheck::Pages::*count) {
    for (const Run::Slot& slot : run.slots) {
      if (slot.dictionary == DictionaryId::none) continue;
      ++(dictionaries_.pages_of(slot.dictionary).*count);
    }
  }

  void check_placements() {
    std::ranges::sort(placed_);
    std::vector<bool> found(placed_.size());
    uint64_t strays = 0;
    inspection_.each(Table::placements, [&](const Row& row) {
      const std::pair stored(Position{SegmentId{row.key.parts[0]}, row.key.parts[1]},
                             Placement::decode(row.value).run);
      const auto match = std::ranges::lower_bound(placed_, stored);
      if (match != placed_.end() && *match == stored) {
        found[match - placed_.begin()] = true;
      } else {
        rows_.erase(row.key);
        ++strays;
      }
    });
    for (size_t i = 0; i < placed_.size(); ++i) {
      if (!found[i])
        rows_.put(Placement::key(placed_[i].first), Placement{placed_[i].second}.encode());
    }
    inspection_.compare("the number of placements without a run", strays, 0);
    inspection_.compare("the number of runs without a placement", std::ranges::count(found, false),
                        0);
  }

  // With a row, a file that nothing needs is garbage that compaction removes.
  void adopt_unlisted_files() {
    for (const SegmentId id : inspection_.segments.store().list(SegmentKind::data)) {
      if (id == SegmentId::none || id >= rows_.superblock().next_segment) continue;
      Segment& segment = segments_[id];
      if (segment.stored) continue;
      segment.mended.length_bytes = std::max(segment.mended.length_bytes, size_of(id).value_or(0));
    }
  }

  void check_totals() {
    SegmentInfo stored_total;
    SegmentInfo mended_total;
    for (const auto& [id, segment] : segments_) {
      const std::string name = to_string(SegmentName{id});
      if (segment.stored) {
        inspection_.compare("the count of live bytes in " + name, segment.stored->live_bytes,
                            segment.stored_live_bytes);
      } else {
        inspection_.note(Kind::segment, name + " is not listed in the metadata");
      }
      stored_total.length_bytes += segment.stored.value_or(segment.mended).length_bytes;
      stored_total.live_bytes += segment.stored_live_bytes;
      mended_total.length_bytes += segment.mended.length_bytes;
      mended_total.live_bytes += segment.mended.live_bytes;
      rows_.put(SegmentInfo::key(id), segment.mended.encode());
    }
    Superblock& superblock = rows_.change_superblock();
    inspection_.compare("the total of segment bytes", superblock.segment_bytes,
                        stored_total.length_bytes);
    inspection_.compare("the total of live bytes", superblock.live_bytes, stored_total.live_bytes);
    superblock.segment_bytes = mended_total.length_bytes;
    superblock.live_bytes = mended_total.live_bytes;
    inspection_.compare("the total of bytes in dead bases", superblock.dead_base_bytes,
                        stored_dead_base_bytes_);
    superblock.dead_base_bytes = mended_dead_base_bytes_;
    inspection_.report.checked.segments = segments_.size();
  }

  Inspection& inspection_;
  Transaction& rows_;
  PageCheck& pages_;
  DictionaryCheck& dictionaries_;
  std::map<SegmentId, Segment> segments_;
  std::vector<std::pair<Position, RunId>> placed_;
  uint64_t stored_dead_base_bytes_ = 0;
  uint64_t mended_dead_base_bytes_ = 0;
};

}  // namespace

void check_space(Inspection& inspection, PageCheck& pages, DictionaryCheck& dictionaries) {
  inspection.begin_phase("checking segments");
  pages.count_dependents();
  SpaceCheck(inspection, pages, dictionaries).run();
  dictionaries.check_counts();
}

}  // namespace dictfs::store::check
