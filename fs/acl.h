// POSIX access control lists, in the form of Linux's extended attributes.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

#include "base/bytes.h"

namespace dictfs::fs {

inline constexpr std::string_view kAccessAclName = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAclName = "system.posix_acl_default";

class Acl {
 public:
  // Throws EINVAL.
  static Acl parse(ByteView value);
  Bytes encode() const;

  // Whether the nine permission bits of a mode say all that it does.
  bool is_trivial() const { return entries_.size() == 3; }
  uint32_t permission_bits() const;
  void set_permission_bits(uint32_t mode);

 private:
  struct Entry {
    uint16_t tag;
    uint16_t permissions;
    uint32_t id;
  };

  // The places of the entries that stand for a mode's user, group and other bits.
  std::array<size_t, 3> mode_entries() const;

  std::vector<Entry> entries_;
};

}  // namespace dictfs::fs
