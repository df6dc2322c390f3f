#include "store/host/format_file.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/text.h"
#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr std::string_view kVersionLabel = "format ";
constexpr std::string_view kFeatureLabel = "feature ";

// The checksum covers the version too, which tells a flipped bit there from a newer store, and the
// features, which shows one that was cut off.
std::string id_line(const Format& format) {
  const std::string id = fmt::format("id {:016x}", format.store_id);
  std::string covered = id;
  for (const std::string& feature : format.features) covered += " " + feature;
  return fmt::format("{} {:08x}", id, checksum(as_bytes(covered), format.version));
}

// Fills in the id. False if the line is not that of a store with this version and these features.
bool take_id_line(std::string_view line, Format& format) {
  const auto words = split(line, ' ');
  format.store_id = words.size() == 3 ? parse_number(words[1], 16).value_or(0) : 0;
  return id_line(format) == line;
}

void write_format(Directory& directory, const std::string& name, const Format& format) {
  std::string text =
      fmt::format("{}\n{}{}\n{}\n", kSignature, kVersionLabel, format.version, id_line(format));
  for (const std::string& feature : format.features)
    text += fmt::format("{}{}\n", kFeatureLabel, feature);
  const auto file = directory.open(name, OpenMode::write);
  file->truncate(0);
  file->write(0, as_bytes(text));
  file->sync();
}

// Even where the number looks like damage, only the user may overrule it.
Error newer_format(const std::string& path, uint64_t version, std::string_view id, Format format) {
  std::string doubt;
  for (format.version = 1; format.version <= kFormatVersion; ++format.version) {
    if (!take_id_line(id, format)) continue;
    doubt = fmt::format(", or if no newer one has had this store, set the number in {} back to {}",
                        path, format.version);
  }
  return Error::refused(ENOTSUP, fmt::format("the store has format {}, which is newer than this "
                                             "dictfs reads (format {}); upgrade dictfs{}",
                                             version, kFormatVersion, doubt));
}

}  // namespace

std::span<const std::string_view> known_features() {
  static constexpr std::array<std::string_view, 1> kKnown = {"remote"};
  return kKnown;
}

Format read_format(Directory& directory, std::span<const std::string_view> known) {
  const std::string path = directory.path_of(kFormatFile);
  if (!directory.size_of(kFormatFile)) throw Error::corruption(path + " is missing");
  const std::string text = read_start(directory, kFormatFile);
  const auto lines = split(text, '\n');
  const auto unreadable = [&] { return Error::corruption(path + " is damaged"); };
  if (lines.size() < 2 || lines[0] != kSignature || !lines[1].starts_with(kVersionLabel))
    throw unreadable();
  const uint64_t version = parse_number(lines[1].substr(kVersionLabel.size())).value_or(0);
  const std::string_view id = lines.size() > 2 ? lines[2] : "";
  Format format;
  for (const std::string_view line : lines) {
    if (line.starts_with(kFeatureLabel))
      format.features.emplace_back(line.substr(kFeatureLabel.size()));
  }
  if (version > kFormatVersion) throw newer_format(path, version, id, format);
  for (const std::string& feature : format.features) {
    if (std::ranges::count(known, feature) > 0) continue;
    throw Error::refused(
        ENOTSUP, fmt::format("the store needs feature {}, which this dictfs lacks; upgrade dictfs",
                             feature));
  }
  format.version = static_cast<unsigned>(version);
  if (version == 0 || lines.size() != 3 + format.features.size() || !take_id_line(id, format))
    throw unreadable();
  return format;
}

void require_same_store(const Directory& directory, uint64_t format_id, uint64_t superblock_id) {
  if (format_id == superblock_id) return;
  throw Error::corruption(fmt::format(
      "{} and {} belong to different stores, which fsck cannot mend; put the right file back",
      directory.path_of(kDatabaseFile), directory.path_of(kFormatFile)));
}

void replace_format(Directory& directory, const Format& format) {
  write_format(directory, kNextFormatFile, format);
  directory.rename(kNextFormatFile, kFormatFile);
  directory.sync();
}

void add_feature(Directory& directory, std::string_view name,
                 std::span<const std::string_view> known) {
  DICTFS_ASSERT(std::ranges::count(known, name) > 0);
  Format format = read_format(directory, known);
  if (std::ranges::count(format.features, name) > 0) return;
  format.features.emplace_back(name);
  replace_format(directory, format);
}

void begin_format(Directory& directory, uint64_t store_id) {
  write_format(directory, kUnfinishedFormatFile, {store_id});
  directory.sync();
}

void finish_format(Directory& directory) {
  directory.rename(kUnfinishedFormatFile, kFormatFile);
  directory.sync();
}

}  // namespace dictfs::store
