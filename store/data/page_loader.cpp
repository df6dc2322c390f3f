#include "store/data/page_loader.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

namespace dictfs::store {
namespace {

// Reading over a few dead records is cheaper than another call.
constexpr uint64_t kMaxSkippedBytes = 4 * kKiB;
constexpr uint64_t kMaxReadBytes = 320 * kKiB;

// How many of `pages`, from the first, one read can fetch.
size_t count_neighbours(std::span<const PageLocation> pages) {
  const Position start = pages[0].position;
  uint64_t end = start.offset;
  size_t count = 0;
  for (const PageLocation& next : pages) {
    const uint64_t offset = next.position.offset;
    if (next.page.is_hole() || next.position.segment != start.segment || offset < end ||
        offset > end + kMaxSkippedBytes || offset > start.offset + kMaxReadBytes) {
      break;
    }
    end = offset + next.record_bytes;
    ++count;
  }
  return count;
}

}  // namespace

std::optional<PageLocation> PageLocator::find(PageRef page) {
  if (page.is_hole()) return PageLocation{};
  const bool same_run = page.run() == run_id_;
  if (!same_run) {
    run_ = reader_.find<Run>(Run::key(page.run())).value_or(Run());
    run_id_ = page.run();
  }
  if (!same_run || page.slot() < slot_) {
    slot_ = 0;
    position_ = run_.position;
  }
  if (!run_.is_live(page.slot())) return std::nullopt;
  for (; slot_ < page.slot(); ++slot_) position_.offset += run_.slots[slot_].record_bytes;
  return PageLocation{page, position_, run_.slots[slot_].record_bytes};
}

PageLocation PageLocator::locate(PageRef page) {
  if (const auto location = find(page)) return *location;
  throw Ledger::missing_page(page);
}

void PageLoader::load(std::span<const PageLocation> pages, MutableBytes out, OpenMode mode) {
  DICTFS_ASSERT(out.size() >= pages.size() * kPageBytes);
  thread_local Bytes stored;
  codecs::DictionaryPtr dictionary;
  std::optional<size_t> mended_at;
  for (size_t index = 0; index < pages.size();) {
    if (pages[index].page.is_hole()) {
      std::ranges::fill(out.subspan(index++ * kPageBytes, kPageBytes), 0);
      continue;
    }
    const auto neighbours = pages.subspan(index, count_neighbours(pages.subspan(index)));
    const Position start = neighbours.front().position;
    const size_t length =
        neighbours.back().position.offset + neighbours.back().record_bytes - start.offset;
    if (stored.size() < length) stored.resize(length);
    try {
      segments_.read(start, MutableBytes(stored).first(length), mode);
      for (const PageLocation& at : neighbours) {
        decode(at.page,
               ByteView(stored).subspan(at.position.offset - start.offset, at.record_bytes),
               out.subspan(index * kPageBytes, kPageBytes), dictionary);
        ++index;
      }
    } catch (const Error& error) {
      const Position& at = pages[index].position;
      if (is_damage(error) && std::exchange(mended_at, index) != index &&
          segments_.mend(at.segment, store_id_))
        continue;
      throw error.within(
          fmt::format("record at byte {} of {}", at.offset, to_string(SegmentName{at.segment})));
    }
  }
}

Record PageLoader::decode(PageRef page, ByteView stored, MutableBytes out,
                          codecs::DictionaryPtr& dictionary) {
  const Record record = Record::parse(stored, store_id_, page);
  const bool has_dictionary = record.dictionary != DictionaryId::none;
  if (has_dictionary && (!dictionary || dictionary->id() != record.dictionary)) {
    dictionary = dictionaries_.load(record.dictionary);
  }
  record.decode(has_dictionary ? dictionary.get() : nullptr, out);
  return record;
}

}  // namespace dictfs::store
