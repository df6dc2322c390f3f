#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/holds.h"

namespace dictfs::fs {

// Each is set on a file or directory and holds for all below it. Reading one gives the value in
// force; only those set on the inode itself are listed.
inline constexpr std::string_view kModeAttribute = "user.dictfs.mode";
inline constexpr std::string_view kTypeAttribute = "user.dictfs.type";
inline constexpr std::string_view kLearnAttribute = "user.dictfs.learn";

inline constexpr size_t kMaxAttributeBytes = 64 * kKiB;
inline constexpr uint32_t kMaxAttributeCount = 4096;

// The settings that are set, as attributes.
std::vector<store::Attribute> as_attributes(const store::PolicySettings& settings);

// The set-ID bits of the mode that a change of content or owner clears.
uint32_t privilege_bits(const store::Inode& inode, const Caller& caller);

struct StatusChange {
  std::optional<uint32_t> permissions;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<uint64_t> size;
  std::optional<store::Timestamp> accessed;
  std::optional<store::Timestamp> modified;
  std::optional<store::Timestamp> changed;  // Now, if unset.
  bool is_touch = false;                    // The times were asked for as "now".
};

// Changes an inode's status and extended attributes, keeping its mode and ACL in step. Thread-safe.
class Attributes {
 public:
  Attributes(store::Store& store, Holds& holds) : store_(store), holds_(holds) {}

  Status change(FileId file, const StatusChange& change);
  // Clears privilege_bits(). False if there were none.
  bool drop_privileges(FileId file, const Caller& caller);
  // Those of flags.h; any other is refused with EOPNOTSUPP. Only root may change the protecting
  // ones, and a front end must first have brought in what its cache holds for the file.
  void set_flags(FileId file, uint32_t flags, const Caller& caller);

  std::optional<Bytes> get(FileId file, std::string_view name);
  std::vector<std::string> list(FileId file);
  // `flags` are those of setxattr().
  void set(FileId file, std::string_view name, ByteView value, int flags, const Caller& caller);
  void remove(FileId file, std::string_view name);

 private:
  store::Store& store_;
  Holds& holds_;
};

}  // namespace dictfs::fs
