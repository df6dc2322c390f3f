#include "store/upkeep/regrouper.h"

#include <algorithm>

namespace dictfs::store {
namespace {

// A chunk is scattered if this many of its pages, and an eighth, do not follow their neighbours.
constexpr size_t kMinBreaks = 4;

bool is_scattered(std::span<const PageRef> pages) {
  size_t breaks = 0;
  for (size_t i = 1; i < pages.size(); ++i) {
    if (pages[i].is_hole() || pages[i - 1].is_hole()) continue;
    breaks += pages[i].bits() != pages[i - 1].bits() + 1 ? 1 : 0;
  }
  return breaks >= std::max(kMinBreaks, pages.size() / 8);
}

}  // namespace

uint64_t Regrouper::run(const ProgressCallback& progress) {
  return walk(progress, [](const ChunkVisit&) { return true; });
}

uint64_t Regrouper::run_alone(const ProgressCallback& progress,
                              FunctionRef<bool(const ChunkVisit&)> takes) {
  is_alone_ = true;
  return walk(progress, takes);
}

uint64_t Regrouper::run_in_background(const ProgressCallback& progress,
                                      FunctionRef<bool(const ChunkVisit&)> takes) {
  may_fetch_ = false;
  return run_alone(progress, takes);
}

uint64_t Regrouper::walk(const ProgressCallback& progress,
                         FunctionRef<bool(const ChunkVisit&)> takes) {
  Progress state{.phase = "regrouping"};
  const auto report = [&] { progress(state); };
  for_each_chunk(parts_.metadata, parts_.options.mode, [&](const ChunkVisit& visit) {
    report();
    state.done += visit.chunk.data_pages() * kPageBytes;
    if (takes(visit)) take(visit);
    if (moving_.size() * kPageBytes >= codecs::Compressor::write_window_bytes())
      finish_window(report);
  });
  finish_window(report);
  return moved_;
}

std::vector<PageLocation> Regrouper::find_scattered(const ChunkVisit& visit) {
  if (!visit.policy.learn || !is_scattered(visit.chunk.pages()) ||
      !codecs::Compressor::allowed(parts_.options.compressor, visit.policy.mode).groups) {
    return {};
  }
  MetadataReader reader(parts_.metadata);
  if (visit.inode < reader.superblock().latest_inode_limit) return {};
  PageLocator locator(reader);
  std::vector<PageLocation> locations;
  std::vector<PageRef> names;
  for (const PageRef page : visit.chunk.pages()) {
    const Run& run = locator.run(page.run());
    const Run::Slot slot = run.is_live(page.slot()) ? run.slots[page.slot()] : Run::Slot();
    const bool can_gain = slot.references == 1 && slot.dependents == 0 &&
                          slot.method != codecs::MethodId::raw && run.mode() <= visit.policy.mode;
    locations.push_back(can_gain ? locator.locate(page) : PageLocation());
    names.push_back(locations.back().page);
  }
  if (!is_scattered(names)) locations.clear();
  return locations;
}

void Regrouper::take(const ChunkVisit& visit) {
  std::vector<PageLocation> locations;
  Bytes content;
  try {
    locations = find_scattered(visit);
    const auto is_far = [&](const PageLocation& at) { return parts_.loader.is_far(at); };
    if (!may_fetch_ && std::ranges::any_of(locations, is_far)) return;
    content.resize(locations.size() * kPageBytes);
    parts_.loader.load(locations, content);
  } catch (const Error& error) {
    // A page has moved or is damaged. Its reader will report that, and the chunk can stay.
    if (error.kind() == Error::Kind::refused) throw;
    return;
  }
  for (size_t place = 0; place < locations.size(); ++place) {
    if (locations[place].page.is_hole()) continue;
    moving_.push_back(
        {visit.inode, advance(first_page_of(visit.index), place), locations[place].page});
    std::copy_n(&content[place * kPageBytes], kPageBytes, moving_.back().bytes.data());
  }
}

void Regrouper::finish_window(FunctionRef<void()> report) {
  if (moving_.empty()) return;
  EncodedWindow window{.only_moves = true};
  for (const Moving& page : moving_) window.pages.push_back({page.inode, page.index, &page.bytes});
  parts_.encoder.prepare(window, Pace::full);
  const std::vector<size_t> bounds = batch_bounds(window.runs);
  std::vector<RunBatch> batches(bounds.size() - 1,
                                RunBatch(parts_.metadata.store_id(), parts_.dictionaries));
  std::vector<std::vector<NewPage*>> pages(batches.size());
  const auto encode = [&](size_t i) {
    if (is_alone_) report();
    pages[i] = parts_.encoder.encode(window, bounds[i], bounds[i + 1], batches[i]);
  };
  if (is_alone_) {
    codecs::Scheduler::plain().for_each(batches.size(), encode);
  } else {
    parts_.workers.for_each(batches.size(), encode);
  }
  const auto claim = parts_.admission.claim(0);
  for (RunBatch& batch : batches) batch.write(parts_.log, Purpose::growth);
  parts_.log.sync();
  for (size_t i = 0; i <= batches.size(); ++i) {
    uint64_t moved = 0;
    parts_.admission.commit_large([&](Edit& edit) {
      if (i < batches.size()) {
        batches[i].enter_as_new(edit.ledger());
        parts_.encoder.index_for_dedup(edit.transaction(), pages[i]);
      }
      moved = install(edit, window, i < batches.size() ? pages[i] : window.sharing);
    });
    moved_ += moved;
  }
  moving_.clear();
}

uint64_t Regrouper::install(Edit& edit, const EncodedWindow& window,
                            std::span<NewPage* const> pages) {
  uint64_t moved = 0;
  for (auto next = pages.begin(); next != pages.end();) {
    const InodeId id = (*next)->inode;
    const ChunkIndex index = chunk_of((*next)->index);
    const auto end = std::find_if(next, pages.end(), [&](const NewPage* page) {
      return page->inode != id || chunk_of(page->index) != index;
    });
    const std::span in_chunk(std::exchange(next, end), end);
    std::optional<Inode> inode = edit.tree().find_inode(id);
    if (!inode || id < edit.transaction().superblock().latest_inode_limit) continue;
    Chunk chunk = edit.tree().chunk(id, index);
    for (const NewPage* page : in_chunk) {
      // The content behind a name never changes, so the same name means no write has come between.
      const size_t place = place_in_chunk(page->index);
      if (chunk.at(place) != moving_[page - window.pages.data()].from ||
          !WindowEncoder::can_install(edit.ledger(), *page)) {
        continue;
      }
      chunk.set(place, page->name());
      ++moved;
    }
    edit.put_chunk(id, *inode, index, chunk);
    edit.put_inode(id, *inode);
  }
  return moved;
}

}  // namespace dictfs::store
