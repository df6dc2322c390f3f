#include "store/admin.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/text.h"
#include "store/engine.h"
#include "store/store.h"

namespace dictfs::store {
namespace {

// A store with less room than this refuses most writes.
constexpr uint64_t kFullBytes = kMiB;
// The size of segments, and so of the reserve, is fixed while a store is open. A cap that holds
// fewer of them than this has to wait for the next mount, which makes them smaller.
constexpr uint64_t kMinSegmentsUnderCap = 8;

void require_room_under(Engine& engine, uint64_t cap_bytes) {
  const uint64_t cap_now = engine.options.max_size_bytes;
  if (cap_bytes == 0 || (cap_now != 0 && cap_bytes >= cap_now)) return;
  const uint64_t needed = engine.size_cap.measure();
  if (needed <= cap_bytes) return;
  throw Error::refused(
      EINVAL, fmt::format("the store takes {}, which is more than a max_size of {}; delete files "
                          "and run \"dictfs compact\" first",
                          format_size(needed), format_size(cap_bytes)));
}

}  // namespace

StoreStatus status_of(Store& store) {
  Engine& engine = store.engine();
  const Superblock totals = MetadataReader(*engine.metadata).superblock();
  return {.record = engine.health.record(),
          .is_scrubbing = engine.is_scrubbing,
          .is_full = engine.committer.is_stuck() || engine.flusher.is_backed_up() ||
                     engine.size_cap.is_exceeded() ||
                     (store.free_bytes() < kFullBytes && !engine.image_bytes),
          .garbage_bytes = totals.segment_bytes - std::min(totals.segment_bytes, totals.live_bytes),
          .journal_bytes = engine.committer.has_pending() ? engine.journal.used_bytes() : 0,
          .pending_rows = engine.metadata->pending_rows()};
}

uint64_t parity_bytes_of(Store& store) {
  std::vector<std::pair<SegmentId, uint64_t>> sealed;
  store.scan(KeyRange::prefix(Table::segments), [&](MetadataReader&, const Row& row) {
    const SegmentInfo info = SegmentInfo::decode(row.value);
    if (info.is_sealed) sealed.emplace_back(SegmentId{row.key.parts[0]}, info.length_bytes);
  });
  uint64_t total = 0;
  for (const auto& [id, content_bytes] : sealed) {
    const uint64_t file_bytes = store.engine().segment_store->size_of({id}).value_or(0);
    total += file_bytes - std::min(file_bytes, content_bytes);
  }
  return total;
}

std::string saved_options(Store& store) {
  return store.engine().saved_options();
}

void save_options(Store& store, std::string_view expected, std::string_view saved,
                  std::span<const std::string> names) {
  Engine& engine = store.engine();
  const Lock lock(engine.options_mutex);
  if (saved_options(store) != expected)
    throw Error::refused(EAGAIN, "another command has just changed the options; try again");
  StoreOptions fresh;
  fresh.apply_all(saved);
  const uint64_t cap_bytes = fresh.max_size_bytes;
  const bool names_cap = std::ranges::count(names, "max_size") > 0;
  const bool sets_cap =
      names_cap &&
      (cap_bytes == 0 || cap_bytes >= kMinSegmentsUnderCap * engine.segment_target.segment_bytes);
  if (names_cap) require_room_under(engine, cap_bytes);
  // A full store must be able to raise its cap, so this asks for no room.
  store.change(Growth::none(), [&](Edit& edit) {
    edit.transaction().put(default_options_key(), copy_of(as_bytes(saved)));
  });
  for (const std::string& name : names) {
    if (name != "max_size" || sets_cap) engine.options.take_if_live(name, fresh);
  }
  if (sets_cap) engine.apply_size_cap();
  engine.committer.commit();
  if (sets_cap) engine.maintenance.reclaim_space();
}

}  // namespace dictfs::store
