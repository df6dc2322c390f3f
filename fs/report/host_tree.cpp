#include "fs/report/host_tree.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <memory>
#include <optional>

#include "base/descriptor.h"
#include "base/error.h"
#include "store/common/ids.h"

namespace dictfs::fs::report {
namespace {

std::string_view last_name(std::string_view path) {
  return path.substr(path.rfind('/') + 1);
}

// Does not wait if a FIFO has taken the file's place.
Descriptor open_to_read(const std::string& path) {
  return Descriptor(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
}

// Adds the folder's children so that they come off the back in order of inode number.
bool push_children(const std::string& path, std::vector<std::string>& pending) {
  const std::unique_ptr<DIR, int (*)(DIR*)> folder(opendir(path.c_str()), closedir);
  if (!folder) return false;
  std::vector<std::pair<uint64_t, std::string>> children;
  errno = 0;
  while (const dirent* entry = readdir(folder.get())) {
    const std::string_view name = entry->d_name;
    if (name != "." && name != "..")
      children.emplace_back(entry->d_ino, path + "/" + entry->d_name);
  }
  if (errno != 0) return false;
  std::ranges::sort(children, std::greater());
  for (auto& [inode, child] : children) pending.push_back(std::move(child));
  return true;
}

// Shorter at the end of the file.
std::optional<Bytes> read_pages(const Descriptor& file, uint64_t first_page, uint64_t page_count) {
  Bytes bytes(page_count * kPageBytes);
  size_t done = 0;
  while (done < bytes.size()) {
    const auto offset = static_cast<off_t>(first_page * kPageBytes + done);
    const ssize_t count = pread(file.get(), &bytes[done], bytes.size() - done, offset);
    if (count < 0 && errno != EINTR) return std::nullopt;
    if (count == 0) break;
    if (count > 0) done += count;
  }
  bytes.resize(done);
  return bytes;
}

}  // namespace

HostTree::HostTree(const std::string& path, const ProgressCallback& progress) {
  std::vector<std::string> pending;
  struct stat top {};
  if (stat(path.c_str(), &top) != 0 || !visit(path, top, pending)) {
    throw Error::io(errno, "it cannot be read");
  }
  if (!S_ISDIR(top.st_mode) && !S_ISREG(top.st_mode)) {
    throw Error::refused(EINVAL, "it is neither a folder nor a regular file");
  }
  while (!pending.empty()) {
    progress({"listing", totals_.entries, 0, Progress::Unit::items});
    const std::string next = std::move(pending.back());
    pending.pop_back();
    struct stat status {};
    const bool found = lstat(next.c_str(), &status) == 0;
    // On an overlay, plain files give the device of the layer that they come from.
    if (found && S_ISDIR(status.st_mode) && status.st_dev != top.st_dev) continue;
    if (!found || !visit(next, status, pending)) ++totals_.unreadable;
  }
}

bool HostTree::visit(const std::string& path, const struct stat& status,
                     std::vector<std::string>& pending) {
  if (S_ISDIR(status.st_mode) && !push_children(path, pending)) return false;
  if (S_ISREG(status.st_mode) && !add_file(path, status)) return false;
  ++totals_.entries;
  totals_.name_bytes += last_name(path).size() + (S_ISLNK(status.st_mode) ? status.st_size : 0);
  return true;
}

bool HostTree::add_file(const std::string& path, const struct stat& status) {
  if (status.st_nlink > 1 && !linked_inodes_.insert(status.st_ino).second) return true;
  const Descriptor file = open_to_read(path);
  if (!file) return false;
  const off_t size = status.st_size;
  ++totals_.files;
  totals_.logical_bytes += size;
  paths_.push_back(path);
  const bool has_holes = status.st_blocks * S_BLKSIZE < size;
  for (off_t done = 0; done < size;) {
    off_t start = has_holes ? lseek(file.get(), done, SEEK_DATA) : done;
    if (start >= size || (start < 0 && errno == ENXIO)) break;
    start = std::max(start, done);
    off_t end = has_holes ? lseek(file.get(), start, SEEK_HOLE) : size;
    if (end <= start) end = size;
    done = std::min<off_t>(size, divide_up(end, kPageBytes) * kPageBytes);
    add_stretch(start / kPageBytes * kPageBytes, done);
  }
  return true;
}

void HostTree::add_stretch(uint64_t start, uint64_t end) {
  const uint64_t page_count = divide_up(end - start, kPageBytes);
  stretches_.push_back({totals_.pages, paths_.size() - 1, start / kPageBytes, page_count});
  totals_.data_bytes += end - start;
  totals_.pages += page_count;
}

std::vector<Excerpt> HostTree::read(uint64_t first_page, uint64_t page_count) {
  const uint64_t end = std::min(first_page + page_count, totals_.pages);
  std::vector<Excerpt> excerpts;
  for (uint64_t place = first_page, count = 0; place < end; place += count) {
    const Stretch& stretch = *--std::ranges::upper_bound(stretches_, place, {}, &Stretch::place);
    count = std::min(end, stretch.place + stretch.page_count) - place;
    const uint64_t page = stretch.first_page + (place - stretch.place);
    const std::string& path = paths_[stretch.file];
    const Descriptor file = open_to_read(path);
    const auto opening = read_pages(file, 0, 1);
    auto bytes = read_pages(file, page, count);
    if (opening && bytes) {
      const auto type = codecs::guess_type(codecs::guess_type_from_name(last_name(path)), *opening);
      excerpts.push_back({stretch.file, page, type, std::move(*bytes)});
    } else if (failed_files_.insert(stretch.file).second) {
      ++totals_.unreadable;
    }
  }
  return excerpts;
}

}  // namespace dictfs::fs::report
