#include "store/segments/segment_writer.h"

#include <cerrno>
#include <utility>

namespace dictfs::store {
namespace {

constexpr size_t kMaxUnsyncedFiles = 32;

// Opens the file if need be, and writes the header before the first bytes.
void write_to(const SegmentTarget& target, SegmentName name, std::shared_ptr<File>& file,
              uint64_t offset, ByteView bytes) {
  if (!file) file = target.segments.open(name);
  if (offset == 0) file->write(0, make_segment_header(target.store_id, name));
  file->write(offset == 0 ? kSegmentHeaderBytes : offset, bytes);
}

}  // namespace

bool heal_segment(const SegmentTarget& target, SegmentName name, const SegmentImage& image) {
  const auto restore = [&] { restore_segment(target.segments, name, image); };
  if (!target.health.watch([&] { return fits(restore); })) return false;
  target.health.note_healed(image.wrong_blocks.size());
  return true;
}

SegmentWriter::Appended SegmentWriter::append(ByteView bytes, Purpose purpose) {
  Lock lock(mutex_);
  target_.health.require_writable();
  if (head_.offset > 0 && head_.offset + bytes.size() > target_.segment_bytes) start_next_segment();
  try {
    if (!write_at_head(bytes)) write_on_full_disk(bytes, purpose);
  } catch (const Error& error) {
    if (!error.is_out_of_space()) target_.health.fail(error);
    throw;
  }
  if (head_.offset == 0) {
    head_.offset = kSegmentHeaderBytes;
    names_unsynced_ = true;
  }
  Appended appended{head_, pins_[head_.segment].lock()};
  if (!appended.pin) pins_[head_.segment] = appended.pin = std::make_shared<char>();
  head_.offset += bytes.size();
  unsynced_[head_.segment] = head_file_;
  const bool too_many_files = unsynced_.size() > kMaxUnsyncedFiles;
  lock.unlock();
  if (too_many_files) sync();
  return appended;
}

bool SegmentWriter::write_at_head(ByteView bytes) {
  return fits([&] {
    mutex_.assume_held();
    write_to(target_, {head_.segment, kind_}, head_file_, head_.offset, bytes);
  });
}

void SegmentWriter::write_on_full_disk(ByteView bytes, Purpose purpose) {
  target_.reserve.note_full();
  // The metadata log needs little, and so takes a whole spare only if one is left over.
  const Purpose claim = kind_ == SegmentKind::data ? purpose : Purpose::growth;
  const SegmentId next = head_.offset > 0 ? advance(head_.segment) : head_.segment;
  if (target_.segments.create_from_reserve({next, kind_}, claim)) {
    if (head_.offset > 0) start_next_segment();
    head_file_.reset();
    if (write_at_head(bytes)) return;
    // A host that copies on write needs the old blocks back first.
    if (head_file_) head_file_->truncate(0);
  }
  target_.reserve.spend_on(purpose, [&] {
    mutex_.assume_held();
    write_to(target_, {head_.segment, kind_}, head_file_, head_.offset, bytes);
  });
}

void SegmentWriter::start_next_segment() {
  head_ = {advance(head_.segment), 0};
  head_file_.reset();
  std::erase_if(pins_, [](const auto& pin) { return pin.second.expired(); });
}

void SegmentWriter::sync() {
  const Lock sync_lock(sync_mutex_);
  target_.health.require_sound();
  Lock lock(mutex_);
  const auto files = std::exchange(unsynced_, {});
  const bool names = std::exchange(names_unsynced_, false);
  lock.unlock();
  target_.health.watch_sync([&] {
    for (const auto& [segment, file] : files) file->sync();
    if (names) target_.segments.sync();
  });
}

void SegmentWriter::keep_headroom(uint64_t bytes) {
  const Lock lock(mutex_);
  fits([&] {
    mutex_.assume_held();
    if (!head_file_) head_file_ = target_.segments.open({head_.segment, kind_});
    if (head_file_->size_bytes() < head_.offset + bytes / 2)
      head_file_->allocate(head_.offset + bytes);
  });
}

bool SegmentWriter::is_pinned(SegmentId segment) {
  const auto pin = pins_.find(segment);
  return pin != pins_.end() && !pin->second.expired();
}

bool SegmentWriter::close(SegmentId segment) {
  const Lock lock(mutex_);
  if (segment == head_.segment && head_.offset > 0) start_next_segment();
  // One that has only headroom is opened anew, in case its file has been deleted.
  if (segment == head_.segment) head_file_.reset();
  return segment < head_.segment && !is_pinned(segment);
}

bool SegmentWriter::is_closed(SegmentId segment) {
  const Lock lock(mutex_);
  return segment < head_.segment && !is_pinned(segment);
}

Position SegmentWriter::head() {
  const Lock lock(mutex_);
  return head_;
}

}  // namespace dictfs::store
