#include "store/commit/journal.h"

#include <algorithm>
#include <cerrno>
#include <random>

#include "store/host/layout.h"

namespace dictfs::store {
namespace {

// Growing by more than is asked keeps most calls of make_room() away from the host.
constexpr uint64_t kMaxExtraBytes = 4 * kMiB;
constexpr uint64_t kWriteAheadSlots = 16;
constexpr size_t kSmallFramePages = 16;

// With the headers of its parts.
uint64_t framed_bytes(uint64_t bytes) {
  return bytes + bytes / kPageBytes + 256;
}

}  // namespace

Journal::Journal(Directory& directory, Reserve& reserve, Health& health, uint64_t store_id,
                 JournalMarks marks, const JournalContents& found)
    : directory_(directory),
      reserve_(reserve),
      health_(health),
      store_id_(store_id),
      end_(found.end),
      durable_end_(found.end),
      used_(found.slots),
      released_(marks.pages_from),
      next_nonce_(uint64_t{std::random_device()()} << 32) {
  const Lock lock(mutex_);
  if (!health_.writable() || !directory_.size_of(kJournalFile)) return;
  open_file();
  holds_frames_ = !used_.empty() || !found.torn_slots.empty();
  written_slots_ = holds_frames_ ? slot_count_ : 0;
  // What lies beyond the end must not come to life behind a later frame.
  for (const uint64_t place : found.torn_slots) write_zeros(*file_, place * kSlotBytes, kSlotBytes);
  if (const auto last = used_.find(found.end / kSlotPayloadBytes); last != used_.end()) {
    const uint64_t offset = kSlotHeaderBytes + found.end % kSlotPayloadBytes;
    write_zeros(*file_, last->second * kSlotBytes + offset, kSlotBytes - offset);
  }
  // After a mere kill, frames can be read and yet not be on the disk.
  if (holds_frames_) file_->sync();
}

void Journal::open_file() {
  if (file_) return;
  const bool is_new = !directory_.size_of(kJournalFile);
  auto file = directory_.open(kJournalFile, OpenMode::overwrite);
  if (is_new) health_.watch_sync([this] { directory_.sync(); });
  slot_count_ = file->size_bytes() / kSlotBytes;
  for (uint64_t place = 0; place < slot_count_; ++place) free_.insert(free_.end(), place);
  for (const auto& [sequence, place] : used_) free_.erase(place);
  file_ = std::move(file);
  recount();
}

void Journal::recount() {
  const auto last = used_.find(end_ / kSlotPayloadBytes);
  // Without a slot of its own, the end of the stream wastes the start of one.
  const uint64_t payload = (free_.size() + (last != used_.end() ? 1 : 0)) * kSlotPayloadBytes;
  room_bytes_ = payload - std::min(payload, end_ % kSlotPayloadBytes);
  used_bytes_ = used_.size() * kSlotBytes;
}

bool Journal::has_room(uint64_t bytes) const {
  return room_bytes_ >= framed_bytes(bytes);
}

bool Journal::make_room(uint64_t bytes, Purpose purpose) {
  if (has_room(bytes)) return true;
  const Lock lock(mutex_);
  const uint64_t extra = reserve_.is_tight() ? 0 : std::min(kMaxExtraBytes, bytes / 4);
  return (extra > 0 && grow(framed_bytes(bytes + extra), Purpose::growth)) ||
         grow(framed_bytes(bytes), purpose);
}

bool Journal::grow(uint64_t room_bytes, Purpose purpose) {
  try {
    open_file();
    if (room_bytes_ >= room_bytes) return true;
    const uint64_t count = slot_count_ + (room_bytes - room_bytes_) / kSlotPayloadBytes + 2;
    File& file = *file_;
    reserve_.spend_on(purpose, [&] { file.allocate(count * kSlotBytes); });
    for (; slot_count_ < count; ++slot_count_) free_.insert(free_.end(), slot_count_);
  } catch (const Error& error) {
    if (error.is_out_of_space()) return false;
    health_.fail(error);
    throw;
  }
  recount();
  return true;
}

void Journal::write_stream(uint64_t position, ByteView bytes) {
  // Slots that are neighbours in the file go out in one write.
  uint64_t scratch_offset = 0;
  scratch_.clear();
  const auto write_scratch = [this, &file = *file_](uint64_t offset, Bytes& scratch) {
    if (!scratch.empty())
      reserve_.spend_on(Purpose::recovery, [&] { file.write(offset, scratch); });
    scratch.clear();
  };
  while (!bytes.empty()) {
    const uint64_t sequence = position / kSlotPayloadBytes;
    const uint64_t within = position % kSlotPayloadBytes;
    const bool is_new = !used_.contains(sequence) || sequence >= headers_end_;
    if (!used_.contains(sequence)) {
      headers_end_ = std::min(headers_end_, sequence);
      if (free_.empty() && !grow(room_bytes_ + 1, Purpose::recovery)) {
        throw Error::io(ENOSPC, "cannot write " + directory_.path_of(kJournalFile));
      }
      used_[sequence] = free_.extract(free_.begin()).value();
    }
    const uint64_t place = used_[sequence];
    written_slots_ = std::max(written_slots_, place + 1);
    const uint64_t offset = place * kSlotBytes + (is_new ? 0 : kSlotHeaderBytes + within);
    if (offset != scratch_offset + scratch_.size()) {
      write_scratch(scratch_offset, scratch_);
      scratch_offset = offset;
    }
    if (is_new) {
      scratch_.resize(scratch_.size() + kSlotHeaderBytes + within);
      put_slot_header(MutableBytes(scratch_).last(kSlotHeaderBytes + within), store_id_, sequence);
    }
    const size_t length = std::min<uint64_t>(bytes.size(), kSlotPayloadBytes - within);
    ByteWriter(scratch_).bytes(bytes.first(length));
    bytes = bytes.subspan(length);
    position += length;
  }
  write_scratch(scratch_offset, scratch_);
  headers_end_ = divide_up(position, kSlotPayloadBytes);
}

void Journal::append(const Frame& frame) {
  uint64_t position = end_;
  FrameStart start{store_id_, position, durable_end_};
  {
    const Lock lock(mutex_);
    start.nonce = next_nonce_++;
    holds_frames_ = true;
    is_appending_ = true;
  }
  health_.watch([&] {
    encode_frame(frame, start, [&](ByteView part) {
      const Lock lock(mutex_);
      open_file();
      write_stream(position, part);
      position += part.size();
    });
    const Lock lock(mutex_);
    end_ = position;
    is_appending_ = false;
    recount();
    if (frame.pages.size() <= kSmallFramePages) write_ahead();
  });
}

// A flush of blocks that have been written before spares the host a commit of its own journal.
void Journal::write_ahead() {
  const uint64_t end = std::min(slot_count_, written_slots_ + kWriteAheadSlots);
  if (free_.empty() || *free_.begin() < written_slots_ || end <= written_slots_) return;
  const uint64_t first = std::exchange(written_slots_, end);
  File& file = *file_;
  fits([&] { write_zeros(file, first * kSlotBytes, (end - first) * kSlotBytes); });
}

void Journal::sync(uint64_t position) {
  const Lock sync_lock(sync_mutex_);
  health_.require_sound();
  if (durable_end_ >= position) return;
  Lock lock(mutex_);
  const std::shared_ptr<File> file = file_;
  const uint64_t end = end_;
  lock.unlock();
  health_.watch_sync([&] { file->sync(); });
  durable_end_ = end;
}

void Journal::release(uint64_t position) {
  const Lock lock(mutex_);
  released_ = position;
  while (!used_.empty() && used_.begin()->first < position / kSlotPayloadBytes) {
    free_.insert(used_.extract(used_.begin()).mapped());
  }
  recount();
}

void Journal::trim(FunctionRef<uint64_t()> needed_bytes) {
  const Lock lock(mutex_);
  if (!file_) return;
  File& file = *file_;
  const bool wipes = holds_frames_ && released_ == end_ && !is_appending_;
  if (wipes) {
    // Durably, or a slot might come back after a crash, beside a later one of the same sequence.
    for (const auto& [sequence, place] : used_) write_zeros(file, place * kSlotBytes, kSlotBytes);
    health_.watch_sync([&] { file.sync(); });
    while (!used_.empty()) free_.insert(used_.extract(used_.begin()).mapped());
    holds_frames_ = false;
  }
  const uint64_t before = slot_count_;
  // Whoever asks for room from now on waits for the lock, and all who have asked are counted.
  room_bytes_ = 0;
  const uint64_t keep_slots = framed_bytes(needed_bytes()) / kSlotPayloadBytes + 2;
  while (free_.size() > keep_slots && free_.erase(slot_count_ - 1) > 0) --slot_count_;
  written_slots_ = std::min(written_slots_, slot_count_);
  recount();
  if (slot_count_ < before) file.truncate(slot_count_ * kSlotBytes);
  if (wipes) write_zeros(file, 0, written_slots_ * kSlotBytes);
}

}  // namespace dictfs::store
