#include "store/data/segment_log.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr size_t kMaxReadFiles = 128;
constexpr size_t kMaxUnsyncedFiles = 32;
// Beyond this, writing the bytes a second time costs more than a sync of their segment.
constexpr size_t kMaxRecentBytes = 128 * kKiB;
constexpr uint64_t kWritebackBytes = 4 * kMiB;

uint64_t cache_key(SegmentId segment, OpenMode mode) {
  return number(segment) * 2 + (mode == OpenMode::read ? 0 : 1);
}

}  // namespace

SegmentReader::SegmentReader(Directory& directory, std::vector<SegmentPatch> patches)
    : directory_(directory), patches_(std::move(patches)), files_(kMaxReadFiles) {}

size_t SegmentReader::read_file(const Position& from, MutableBytes out, OpenMode mode) {
  const uint64_t key = cache_key(from.segment, mode);
  std::shared_ptr<File> file = files_.find(key);
  if (!file) {
    const std::string name = segment_file_name(from.segment);
    try {
      file = directory_.open(name, mode);
    } catch (const Error& error) {
      if (error.code() == ENOENT) return 0;
      throw;
    }
    files_.insert(key, file, 1);
    // Removed since it was opened, perhaps after forget(): do not hold on to its space.
    if (!directory_.size_of(name)) files_.erase(key);
  }
  return file->read(from.offset, out);
}

void SegmentReader::read(const Position& from, MutableBytes out, OpenMode mode) {
  uint64_t filled_end = from.offset + read_file(from, out, mode);
  const uint64_t end = from.offset + out.size();
  for (const auto& [at, bytes] : patches_) {
    const uint64_t first = std::max(from.offset, at.offset);
    const uint64_t last = std::min(end, at.offset + bytes.size());
    if (at.segment != from.segment || first >= last) continue;
    std::copy_n(&bytes[first - at.offset], last - first, &out[first - from.offset]);
    if (first <= filled_end) filled_end = std::max(filled_end, last);
  }
  if (filled_end < end) throw Error::corruption("the file is missing or cut short");
}

void SegmentReader::forget(SegmentId segment) {
  for (const OpenMode mode : {OpenMode::read, OpenMode::read_scattered}) {
    files_.erase(cache_key(segment, mode));
  }
}

SegmentLog::SegmentLog(Directory& directory, Reserve& reserve, Health& health, Position head,
                       uint64_t segment_bytes)
    : directory_(directory),
      reserve_(reserve),
      health_(health),
      segment_bytes_(segment_bytes),
      head_(head),
      writeback_offset_(head.offset) {}

SegmentLog::Appended SegmentLog::append(ByteView bytes) {
  std::unique_lock lock(mutex_);
  health_.require_writable();
  if (head_.offset >= segment_bytes_) start_next_segment();
  health_.watch([&] { reserve_.spend_on([&] { write_at_head(bytes); }); });
  Appended appended{head_, pins_[head_.segment].lock()};
  if (!appended.pin) pins_[head_.segment] = appended.pin = std::make_shared<char>();
  remember(bytes);
  head_.offset += bytes.size();
  const std::shared_ptr<File> file = unsynced_[head_.segment] = head_file_;

  const uint64_t from = writeback_offset_;
  if (head_.offset - from >= kWritebackBytes || head_.offset >= segment_bytes_) {
    writeback_offset_ = head_.offset / kPageBytes * kPageBytes;
  }
  const uint64_t to = writeback_offset_;
  const bool too_many_files = unsynced_.size() > kMaxUnsyncedFiles;
  lock.unlock();
  if (to > from) file->start_writeback(from, to - from);
  if (too_many_files) sync();
  return appended;
}

void SegmentLog::write_at_head(ByteView bytes) {
  if (!head_file_) {
    head_file_ = directory_.open(segment_file_name(head_.segment), OpenMode::write);
    names_unsynced_ = true;
  }
  try {
    head_file_->write(head_.offset, bytes);
  } catch (const Error& error) {
    if (error.is_out_of_space()) head_file_->truncate(head_.offset);
    throw;
  }
}

void SegmentLog::remember(ByteView bytes) {
  recent_bytes_ += bytes.size();
  if (recent_bytes_ <= kMaxRecentBytes) {
    recent_.push_back({head_, copy_of(bytes)});
  } else {
    recent_.clear();
  }
}

void SegmentLog::start_next_segment() {
  head_ = {advance(head_.segment), 0};
  head_file_.reset();
  writeback_offset_ = 0;
  std::erase_if(pins_, [](const auto& pin) { return pin.second.expired(); });
}

std::optional<std::vector<SegmentPatch>> SegmentLog::take_recent() {
  const std::lock_guard lock(mutex_);
  if (std::exchange(recent_bytes_, 0) > kMaxRecentBytes) return std::nullopt;
  return std::exchange(recent_, {});
}

void SegmentLog::sync() {
  const std::lock_guard sync_lock(sync_mutex_);
  health_.require_sound();
  std::unique_lock lock(mutex_);
  const auto files = std::exchange(unsynced_, {});
  const bool names = std::exchange(names_unsynced_, false);
  lock.unlock();
  health_.watch_sync([&] {
    for (const auto& [segment, file] : files) file->sync();
    if (names) directory_.sync();
  });
}

bool SegmentLog::close(SegmentId segment) {
  const std::lock_guard lock(mutex_);
  if (segment == head_.segment) start_next_segment();
  const auto pin = pins_.find(segment);
  return pin == pins_.end() || pin->second.expired();
}

}  // namespace dictfs::store
