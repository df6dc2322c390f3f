#include "fs/acl.h"

#include <algorithm>
#include <cerrno>

#include "base/serial.h"

namespace dictfs::fs {
namespace {

constexpr uint32_t kVersion = 2;
constexpr size_t kHeaderBytes = 4;
constexpr size_t kEntryBytes = 8;

constexpr uint16_t kOwner = 0x01;
constexpr uint16_t kOwningGroup = 0x04;
constexpr uint16_t kMask = 0x10;
constexpr uint16_t kOthers = 0x20;

Error invalid() {
  return Error::refused(EINVAL, "the access control list is malformed");
}

}  // namespace

Acl Acl::parse(ByteView value) {
  if (value.size() % kEntryBytes != kHeaderBytes) throw invalid();
  ByteReader in(value);
  if (in.fixed(kHeaderBytes) != kVersion) throw invalid();
  Acl acl;
  while (!in.done()) {
    acl.entries_.push_back({static_cast<uint16_t>(in.fixed(2)), static_cast<uint16_t>(in.fixed(2)),
                            static_cast<uint32_t>(in.fixed(4))});
  }
  const auto count = [&](uint16_t tag) {
    return std::ranges::count(acl.entries_, tag, &Entry::tag);
  };
  if (count(kOwner) != 1 || count(kOwningGroup) != 1 || count(kOthers) != 1 ||
      count(kMask) != (acl.is_trivial() ? 0 : 1)) {
    throw invalid();
  }
  return acl;
}

Bytes Acl::encode() const {
  Bytes value;
  ByteWriter out(value);
  out.fixed(kVersion, kHeaderBytes);
  for (const Entry& entry : entries_) {
    out.fixed(entry.tag, 2);
    out.fixed(entry.permissions, 2);
    out.fixed(entry.id, 4);
  }
  return value;
}

std::array<size_t, 3> Acl::mode_entries() const {
  const auto place = [&](uint16_t tag) -> size_t {
    return std::ranges::find(entries_, tag, &Entry::tag) - entries_.begin();
  };
  return {place(kOwner), place(is_trivial() ? kOwningGroup : kMask), place(kOthers)};
}

uint32_t Acl::permission_bits() const {
  uint32_t bits = 0;
  for (const size_t place : mode_entries()) bits = bits << 3 | (entries_[place].permissions & 7);
  return bits;
}

void Acl::set_permission_bits(uint32_t mode) {
  unsigned shift = 9;
  for (const size_t place : mode_entries()) {
    shift -= 3;
    entries_[place].permissions = mode >> shift & 7;
  }
}

}  // namespace dictfs::fs
