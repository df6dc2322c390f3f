#include "store/data/read_ahead.h"

#include <algorithm>

namespace dictfs::store {
namespace {

// Small reads must follow each other for this long before they count as a stream.
constexpr uint64_t kMinStreamPages = 8;

uint64_t round_up_to_block(uint64_t page) {
  return divide_up(page, kBlockPages) * kBlockPages;
}

uint64_t block_key(FileId file, PageIndex page) {
  return file.bits() * 0x9e3779b97f4a7c15 + number(page) / kBlockPages;
}

}  // namespace

StreamDetector::Advice StreamDetector::note_read(FileId file, PageRange read) {
  const uint64_t first = number(read.first);
  const uint64_t end = number(read.end);
  // The kernel's large reads overtake each other; a small one must follow exactly.
  const uint64_t slack = read.count() >= kBlockPages ? 4 * read.count() : 0;
  const Lock lock(mutex_);
  auto* stream = std::ranges::find_if(streams_, [&](const Stream& known) {
    return known.file == file && first + slack + 1 >= known.next_page &&
           first <= known.next_page + slack;
  });
  const bool follows = stream != streams_.end();
  if (!follows) {
    stream = std::ranges::min_element(streams_, {}, &Stream::last_use);
    *stream = {.file = file, .next_page = first};
  }
  stream->last_use = ++clock_;
  if (end > stream->next_page) stream->pages_read += read.count();
  stream->next_page = std::max(stream->next_page, end);
  if (!follows || stream->pages_read < kMinStreamPages) return {};

  const uint64_t window = std::min<uint64_t>(4 * stream->pages_read, max_ahead_pages_);
  const uint64_t from = std::max(stream->ahead_end, round_up_to_block(stream->next_page));
  if (from >= stream->next_page + window / 2) return {.sequential = true};
  stream->ahead_end = round_up_to_block(stream->next_page + window);
  return {true, {PageIndex{from}, PageIndex{stream->ahead_end}}};
}

bool DecodedBlock::holds(size_t skip, std::span<const PageLocation> pages) const {
  return skip + pages.size() <= pages_.size() &&
         std::ranges::equal(std::span(pages_).subspan(skip, pages.size()), pages, {},
                            &PageLocation::page, &PageLocation::page);
}

void DecodedBlock::decode(PageLoader& loader) {
  State expected = State::queued;
  if (!state_.compare_exchange_strong(expected, State::decoding)) return;
  try {
    bytes_ = std::make_unique_for_overwrite<decltype(bytes_)::element_type>();
    loader.load(pages_, *bytes_);
  } catch (const std::exception&) {
    bytes_.reset();  // The reader loads its own pages, and meets the error only if it is in those.
  }
  state_ = State::done;
  state_.notify_all();
}

ByteView DecodedBlock::bytes(PageLoader& loader) {
  decode(loader);
  state_.wait(State::decoding);
  return bytes_ ? ByteView(*bytes_) : ByteView();
}

BlockCache::BlockCache(PageLoader& loader, size_t thread_count, size_t capacity_bytes)
    : loader_(loader), blocks_(capacity_bytes), workers_(thread_count) {}

void BlockCache::start(FileId file, PageIndex first, std::span<const PageLocation> pages) {
  const uint64_t key = block_key(file, first);
  const auto present = blocks_.find(key);
  if (present && present->holds(0, pages)) return;
  const auto block = std::make_shared<DecodedBlock>(pages);
  blocks_.insert(key, block, kBlockPages * kPageBytes);
  workers_.post([this, weak = std::weak_ptr(block)] {
    if (const auto wanted = weak.lock()) wanted->decode(loader_);
  });
}

std::shared_ptr<DecodedBlock> BlockCache::take(FileId file, PageIndex first,
                                               std::span<const PageLocation> pages) {
  const uint64_t key = block_key(file, first);
  const size_t skip = number(first) % kBlockPages;
  auto block = blocks_.find(key);
  if (!block) return nullptr;
  if (skip + pages.size() == kBlockPages) blocks_.erase(key);
  return block->holds(skip, pages) ? block : nullptr;
}

}  // namespace dictfs::store
