#include "store/host/reserve.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr size_t kMaxSpares = 8;
// More than this many segments go back to the host, whose other users are waiting too.
constexpr uint64_t kMaxSpareSegments = 4;
constexpr uint64_t kSpareStepBytes = 256 * kKiB;
// What the reserve leaves free under a strict quota.
constexpr uint64_t kQuotaSlackBytes = 2 * kMiB;

std::string spare_name(size_t index) {
  return index == 0 ? kReserveFile : kReserveFile + ("." + std::to_string(index));
}

}  // namespace

void Reserve::adopt_files() {
  const Lock lock(mutex_);
  for (size_t index = 0; index < kMaxSpares; ++index) {
    const std::string name = spare_name(index);
    if (const auto size = directory_.size_of(name)) {
      spares_.push_back({directory_.open(name, OpenMode::write), name, *size});
      is_tight_ = true;
    }
  }
  recount();
}

void Reserve::recount() {
  std::ranges::stable_sort(spares_, std::greater(), &Spare::bytes);
  uint64_t total = 0;
  for (const Spare& spare : spares_) total += spare.bytes;
  held_bytes_ = total;
}

uint64_t Reserve::surplus_bytes() const {
  const uint64_t held = held_bytes_;
  return held - std::min<uint64_t>(held, goal_bytes_);
}

std::string Reserve::free_name() const {
  size_t index = 0;
  while (std::ranges::count(spares_, spare_name(index), &Spare::name) > 0) ++index;
  return spare_name(index);
}

bool Reserve::attempt(const std::function<void()>& write) {
  return fits([&] {
    try {
      write();
    } catch (const Error& error) {
      if (error.code() == EDQUOT && directory_.space().has_strict_quotas) is_under_quota_ = true;
      throw;
    }
  });
}

uint64_t Reserve::goal_for(uint64_t store_bytes) const {
  return std::min(segment_bytes_, (store_bytes / kSpareStepBytes + 2) * kSpareStepBytes);
}

bool Reserve::hold(uint64_t store_bytes) {
  goal_bytes_ = goal_for(store_bytes);
  if (held_bytes_ >= goal_bytes_) return true;
  const Lock lock(mutex_);
  if (grow()) return true;
  is_tight_ = true;
  return false;
}

bool Reserve::grow() {
  const uint64_t goal = goal_bytes_;
  if (held_bytes_ >= goal) return true;
  const auto slack = is_under_quota_ ? directory_.create_unnamed() : nullptr;
  if (is_under_quota_ && !(slack && attempt([&] { slack->allocate(kQuotaSlackBytes); })))
    return false;
  if (spares_.empty()) {
    Spare spare{directory_.create_unnamed()};
    if (!spare.file) {
      spare.name = free_name();
      if (!fits([&] { spare.file = directory_.open(spare.name, OpenMode::overwrite); }))
        return false;
    }
    spares_.push_back(std::move(spare));
  }
  Spare& spare = spares_.front();
  const uint64_t size = spare.bytes + goal - held_bytes_;
  if (!attempt([&] { spare.file->allocate(size); })) return false;
  spare.bytes = size;
  recount();
  return true;
}

bool Reserve::take(const std::string& name, Purpose purpose) {
  const Lock lock(mutex_);
  const uint64_t limit = purpose == Purpose::growth ? surplus_bytes() : UINT64_MAX;
  const auto spare = std::ranges::find_if(
      spares_, [&](const Spare& one) { return one.bytes > 0 && one.bytes <= limit; });
  if (spare == spares_.end()) return false;
  // A quota may refuse even this, and then only giving the blocks back helps.
  const bool is_named = fits([&] {
    mutex_.assume_held();
    // A file called `name` may be in use, and must stay unless the spare takes its place.
    if (spare->name.empty()) {
      const std::string own = free_name();
      spare->file->link(own);
      spare->name = own;
    }
    directory_.rename(spare->name, name);
  });
  if (!is_named) return false;
  spares_.erase(spare);
  recount();
  return true;
}

void Reserve::recycle(const std::string& name) {
  Lock lock(mutex_);
  const uint64_t size = is_tight_ && !is_under_quota_ ? directory_.size_of(name).value_or(0) : 0;
  const std::string kept = free_name();
  if (size > 0 && spares_.size() < kMaxSpares && held_bytes_ < kMaxSpareSegments * segment_bytes_ &&
      directory_.open(name, OpenMode::read)->owns_all_blocks() &&
      fits([&] { directory_.rename(name, kept); })) {
    spares_.push_back({directory_.open(kept, OpenMode::write), kept, size});
    recount();
    return;
  }
  lock.unlock();
  directory_.remove(name);
}

void Reserve::drop_last() {
  const std::string name = spares_.back().name;
  spares_.pop_back();
  recount();
  if (!name.empty()) directory_.remove(name);
}

void Reserve::spend_on(Purpose purpose, const std::function<void()>& write) {
  if (attempt(write)) return;
  is_tight_ = true;
  // Held through the further attempts, so that hold() cannot take the space back first.
  const Lock lock(mutex_);
  for (uint64_t step = kSpareStepBytes; !spares_.empty(); step *= 2) {
    // A little at first, since whatever is filling the disk will take all that this write leaves.
    // But btrfs frees nothing until the whole file goes.
    Spare& spare = spares_.back();
    if (purpose == Purpose::growth && surplus_bytes() < std::min(step, spare.bytes)) break;
    if (spare.bytes > step && fits([&] { spare.file->truncate(spare.bytes - step); })) {
      spare.bytes -= step;
      recount();
    } else {
      drop_last();
    }
    if (fits(write)) return;
  }
  write();
}

bool Reserve::release_under_quota() {
  const Lock lock(mutex_);
  while (is_under_quota_ && !spares_.empty()) drop_last();
  return is_under_quota_;
}

bool Reserve::has_ample_room() {
  const uint64_t ample_bytes = kMaxSpareSegments * segment_bytes_;
  if (directory_.space().free_bytes < ample_bytes) return false;
  if (!is_tight_) return true;
  // Free space says nothing of a quota.
  const auto probe = directory_.create_unnamed();
  return !probe || attempt([&] { probe->allocate(ample_bytes); });
}

void Reserve::relax() {
  const Lock lock(mutex_);
  if (!is_tight_ || !has_ample_room()) return;
  is_tight_ = false;
  is_under_quota_ = false;
  while (!spares_.empty()) drop_last();
  grow();
}

void Reserve::close() {
  const Lock lock(mutex_);
  if (has_ample_room()) {
    while (!spares_.empty()) drop_last();
  }
  while (!spares_.empty() && surplus_bytes() >= spares_.back().bytes) drop_last();
  for (Spare& spare : spares_) {
    const std::string name = spare.name.empty() ? free_name() : spare.name;
    const bool kept = fits([&] {
      spare.name.empty() ? spare.file->link(name) : write_zeros(*spare.file, 0, spare.bytes);
    });
    if (!kept) directory_.remove(name);
    spare.name = name;
  }
  spares_.clear();
  recount();
}

}  // namespace dictfs::store
