#include "store/host/layout.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>

#include "base/error.h"
#include "store/host/image_path.h"

namespace dictfs::store {
namespace {

constexpr std::array<std::string_view, 2> kSegmentSuffixes = {".seg", ".meta"};

bool is_log_segment(const std::string& name) {
  return parse_segment_file_name(name, SegmentKind::metadata).has_value();
}

}  // namespace

std::string read_start(Directory& directory, const std::string& name) {
  Bytes bytes(kPageBytes);
  bytes.resize(directory.open(name, OpenMode::read)->read(0, bytes));
  return std::string(as_text(bytes));
}

std::optional<uint64_t> parse_number(std::string_view text, int base) {
  uint64_t value = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, value, base);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  return value;
}

std::string segment_file_name(SegmentId segment, SegmentKind kind) {
  return fmt::format("{:08}{}", number(segment), kSegmentSuffixes.at(number(kind)));
}

std::optional<SegmentId> parse_segment_file_name(std::string_view name, SegmentKind kind) {
  const auto value = parse_number(name.substr(0, name.find('.')));
  if (!value || segment_file_name(SegmentId{*value}, kind) != name) return std::nullopt;
  return SegmentId{*value};
}

FolderKind classify_folder(const std::string& path) {
  if (access(path.c_str(), F_OK) != 0 && errno == ENOENT) return FolderKind::vacant;
  if (is_image_and_no_other_file(path)) return FolderKind::store;
  const auto directory = open_host_directory(path);
  // Spares a store of many segments the listing.
  if (directory->size_of(kFormatFile) && directory->size_of(kDatabaseFile))
    return FolderKind::store;
  std::vector<std::string> names = directory->list();
  const auto has = [&](const char* name) { return std::ranges::count(names, name) > 0; };
  if (has(kFormatFile)) {
    const bool ours = read_start(*directory, kFormatFile).starts_with(kSignature);
    return ours ? FolderKind::store : FolderKind::foreign;
  }
  std::erase(names, "lost+found");
  if (std::erase(names, kUnfinishedFormatFile) > 0) {
    std::erase(names, kDatabaseFile);
    std::erase(names, kUnfinishedDatabaseFile);
    std::erase(names, kJournalFile);
    std::erase_if(names, is_log_segment);
  }
  if (names.empty()) return FolderKind::vacant;
  const bool has_metadata = has(kDatabaseFile) || std::ranges::any_of(names, is_log_segment);
  return has_metadata && has(kJournalFile) ? FolderKind::store : FolderKind::foreign;
}

Error foreign_folder_error() {
  return Error::refused(
      ENOTEMPTY,
      "the folder is not empty and is not a dictfs store; name a store, or a new or empty folder");
}

Descriptor lock_store(const std::string& path, bool exclusive) {
  const bool is_file = is_image(path);
  if (is_file && exclusive) {
    throw Error::refused(EROFS,
                         "an image cannot be changed; \"dictfs import\" copies it into a store");
  }
  Descriptor fd(open(path.c_str(), O_RDONLY | (is_file ? 0 : O_DIRECTORY) | O_CLOEXEC));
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
