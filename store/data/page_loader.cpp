#include "store/data/page_loader.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstring>
#include <utility>

namespace dictfs::store {
namespace {

// Reading over a few dead records is cheaper than another call.
constexpr uint64_t kMaxSkippedBytes = 4 * kKiB;
constexpr uint64_t kMaxReadBytes = 320 * kKiB;

// How many of `pages`, from the first, one read can fetch.
size_t count_neighbours(std::span<const PageLocation> pages) {
  const Position start = pages[0].record.position;
  size_t count = 1;
  for (; count < pages.size(); ++count) {
    const RecordLocation& last = pages[count - 1].record;
    const RecordLocation& next = pages[count].record;
    if (next == last) continue;
    const uint64_t end = last.position.offset + last.bytes;
    const uint64_t offset = next.position.offset;
    if (pages[count].page.is_hole() || next.position.segment != start.segment || offset < end ||
        offset > end + kMaxSkippedBytes || offset > start.offset + kMaxReadBytes) {
      break;
    }
  }
  return count;
}

// Whether `pages` starts with all the pages of a record, in order.
bool starts_with_record(std::span<const PageLocation> pages) {
  const RecordLocation& record = pages[0].record;
  for (size_t i = 0; i < record.page_count; ++i) {
    if (i == pages.size() || pages[i].page.bits() != record.first.bits() + i) return false;
  }
  return true;
}

// Returns the number of pages that it has filled.
size_t decode_next(RecordReader& reader, std::span<const PageLocation> pages, ByteView stored,
                   MutableBytes out) {
  if (starts_with_record(pages)) return reader.decode(pages[0], stored, out).page_count;
  std::memcpy(out.data(), reader.page(pages[0], stored).data(), kPageBytes);
  return 1;
}

}  // namespace

RecordReader PageLoader::new_reader(OpenMode mode) {
  return {store_id_, segments_, [this](DictionaryId id) { return dictionaries_.load(id); }, mode};
}

bool PageLoader::is_far(const PageLocation& at) {
  SegmentStore& store = segments_.store();
  if (!store.is_tiered()) return false;
  const auto has_far = [&](const std::vector<RecordLocation>& records) {
    return !records.empty() && store.is_far({records.front().position.segment});
  };
  return store.is_far({at.record.position.segment}) ||
         (at.bases && std::ranges::any_of(at.bases->records, has_far));
}

void PageLoader::load(std::span<const PageLocation> pages, MutableBytes out, OpenMode mode) {
  DICTFS_ASSERT(out.size() >= pages.size() * kPageBytes);
  thread_local Bytes stored;
  RecordReader reader = new_reader(mode);
  std::optional<size_t> mended_at;
  for (size_t i = 0; mode == OpenMode::read_scattered && i < pages.size(); ++i) {
    if (i == 0 || pages[i].bases != pages[i - 1].bases) reader.prefetch_bases(pages[i]);
  }
  for (size_t index = 0; index < pages.size();) {
    if (pages[index].page.is_hole()) {
      std::ranges::fill(out.subspan(index++ * kPageBytes, kPageBytes), 0);
      continue;
    }
    const size_t end = index + count_neighbours(pages.subspan(index));
    const Position start = pages[index].record.position;
    const RecordLocation& last = pages[end - 1].record;
    const size_t length = last.position.offset + last.bytes - start.offset;
    if (stored.size() < length) stored.resize(length);
    try {
      segments_.read(start, MutableBytes(stored).first(length), mode);
      while (index < end) {
        const RecordLocation& at = pages[index].record;
        index += decode_next(reader, pages.subspan(index, end - index),
                             ByteView(stored).subspan(at.position.offset - start.offset, at.bytes),
                             out.subspan(index * kPageBytes));
      }
    } catch (const Error& error) {
      const Position& at = pages[index].record.position;
      if (is_damage(error) && std::exchange(mended_at, index) != index &&
          segments_.mend(at.segment, store_id_)) {
        continue;
      }
      throw error.within(
          fmt::format("record at byte {} of {}", at.offset, to_string(SegmentName{at.segment})));
    }
  }
}

}  // namespace dictfs::store
