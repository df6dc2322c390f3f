// The file that says which format a store has, and which features a reader needs.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "store/host/directory.h"

namespace dictfs::store {

inline constexpr unsigned kFormatVersion = 2;

struct Format {
  // Also in the superblock. It is here too, so that records outlive that.
  uint64_t store_id = 0;
  unsigned version = kFormatVersion;
  std::vector<std::string> features;
};

// The features that this build reads and writes.
std::span<const std::string_view> known_features();

// Throws a refusal (ENOTSUP) that names a newer version or unknown feature, or a corruption error
// if the file is missing or unreadable.
Format read_format(Directory& directory,
                   std::span<const std::string_view> known = known_features());
// Throws a corruption error if the format file and the superblock have different ids.
void require_same_store(const Directory& directory, uint64_t format_id, uint64_t superblock_id);

// These are atomic and durable. A feature must be added before the first byte that needs it.
void replace_format(Directory& directory, const Format& format);
void add_feature(Directory& directory, std::string_view name,
                 std::span<const std::string_view> known = known_features());

// Between these two, the folder counts as a store that was never made.
void begin_format(Directory& directory, uint64_t store_id);
void finish_format(Directory& directory);

}  // namespace dictfs::store
