#include "store/host/layout.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>

#include <algorithm>
#include <charconv>

#include "base/error.h"
#include "base/text.h"
#include "store/common/checksum.h"

namespace dictfs::store {
namespace {

constexpr std::string_view kSignature = "dictfs store";
constexpr std::string_view kSegmentSuffix = ".seg";

std::string read_start(Directory& directory, const std::string& name) {
  Bytes bytes(kPageBytes);
  bytes.resize(directory.open(name, OpenMode::read)->read(0, bytes));
  return std::string(as_text(bytes));
}

std::optional<uint64_t> parse_number(std::string_view text, int base = 10) {
  uint64_t value = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, value, base);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  return value;
}

// The checksum covers the version too, which tells a flipped bit there from a newer store.
std::string id_line(uint64_t store_id) {
  const std::string id = fmt::format("id {:016x}", store_id);
  return fmt::format("{} {:08x}", id, checksum(as_bytes(id), kFormatVersion));
}

std::optional<uint64_t> parse_id_line(std::string_view line) {
  const auto words = split(line, ' ');
  const auto id = words.size() == 3 ? parse_number(words[1], 16) : std::nullopt;
  return id && id_line(*id) == line ? id : std::nullopt;
}

void write_format(Directory& directory, const std::string& name, uint64_t store_id) {
  const auto file = directory.open(name, OpenMode::write);
  file->truncate(0);
  file->write(0, as_bytes(fmt::format("{}\nformat {}\n{}\n", kSignature, kFormatVersion,
                                      id_line(store_id))));
  file->sync();
  directory.sync();
}

}  // namespace

std::string segment_file_name(SegmentId segment) {
  return fmt::format("{:08}{}", number(segment), kSegmentSuffix);
}

std::optional<SegmentId> parse_segment_file_name(std::string_view name) {
  const auto value = parse_number(name.substr(0, name.find('.')));
  if (!value || segment_file_name(SegmentId{*value}) != name) return std::nullopt;
  return SegmentId{*value};
}

FolderKind classify_folder(const std::string& path) {
  if (access(path.c_str(), F_OK) != 0 && errno == ENOENT) return FolderKind::vacant;
  const auto directory = open_host_directory(path);
  std::vector<std::string> names = directory->list();
  const auto has = [&](const char* name) { return std::ranges::count(names, name) > 0; };
  if (has(kFormatFile)) {
    const bool ours =
        has(kDatabaseFile) || read_start(*directory, kFormatFile).starts_with(kSignature);
    return ours ? FolderKind::store : FolderKind::foreign;
  }
  std::erase(names, "lost+found");
  if (std::erase(names, kUnfinishedFormatFile) > 0) {
    std::erase(names, kDatabaseFile);
    std::erase(names, kUnfinishedDatabaseFile);
    std::erase(names, kJournalFile);
  }
  if (names.empty()) return FolderKind::vacant;
  return has(kDatabaseFile) && has(kJournalFile) ? FolderKind::store : FolderKind::foreign;
}

Error foreign_folder_error() {
  return Error::refused(
      ENOTEMPTY,
      "the folder is not empty and is not a dictfs store; name a store, or a new or empty folder");
}

uint64_t check_format(Directory& directory) {
  const std::string path = directory.path_of(kFormatFile);
  if (!directory.size_of(kFormatFile)) throw Error::corruption(path + " is missing");
  const std::string text = read_start(directory, kFormatFile);
  const auto lines = split(text, '\n');
  const auto unreadable = [&] { return Error::corruption(path + " is damaged"); };
  if (lines.size() < 2 || lines[0] != kSignature || !lines[1].starts_with("format ")) {
    throw unreadable();
  }
  const auto version = parse_number(lines[1].substr(lines[1].find(' ') + 1));
  const auto id = lines.size() > 2 ? parse_id_line(lines[2]) : std::nullopt;
  if (!version || *version == 0) throw unreadable();
  if (*version > kFormatVersion) {
    // Even where the number looks like damage, only the user may overrule it.
    const std::string doubt =
        fmt::format(", or if no newer one has had this store, set the number in {} back to {}",
                    path, kFormatVersion);
    throw Error::refused(ENOTSUP, fmt::format("the store has format {}, which is newer than this "
                                              "dictfs reads (format {}); upgrade dictfs{}",
                                              *version, kFormatVersion, id ? doubt : ""));
  }
  if (id && lines.size() == 3) return *id;
  if (!lines.back().starts_with("feature ")) throw unreadable();
  throw Error::refused(
      ENOTSUP,
      fmt::format("the store needs {}, which this dictfs lacks; upgrade dictfs", lines.back()));
}

void require_same_store(const Directory& directory, uint64_t format_id, uint64_t superblock_id) {
  if (format_id == superblock_id) return;
  throw Error::corruption(fmt::format(
      "{} and {} belong to different stores, which fsck cannot mend; put the right file back",
      directory.path_of(kDatabaseFile), directory.path_of(kFormatFile)));
}

void begin_format(Directory& directory, uint64_t store_id) {
  write_format(directory, kUnfinishedFormatFile, store_id);
}

void rewrite_format(Directory& directory, uint64_t store_id) {
  write_format(directory, kFormatFile, store_id);
}

void finish_format(Directory& directory) {
  directory.rename(kUnfinishedFormatFile, kFormatFile);
  directory.sync();
}

Descriptor lock_store(const std::string& path, bool exclusive) {
  Descriptor fd(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (fd && flock(fd.get(), (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0) return fd;
  const int code = errno;
  if (code == EWOULDBLOCK) throw Error::refused(EBUSY, "the store is in use by another process");
  throw Error::io(code, "cannot lock " + path);
}

Descriptor lock_existing_store(const std::string& path, bool exclusive) {
  const FolderKind kind = classify_folder(path);
  if (kind == FolderKind::foreign) throw foreign_folder_error();
  if (kind == FolderKind::vacant) {
    throw Error::refused(
        ENOENT, "there is no dictfs store there; check the path, or make one with \"dictfs init\"");
  }
  return lock_store(path, exclusive);
}

}  // namespace dictfs::store
