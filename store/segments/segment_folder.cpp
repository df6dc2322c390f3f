#include <algorithm>
#include <cerrno>

#include "base/lru_cache.h"
#include "store/host/layout.h"
#include "store/segments/segment_store.h"

namespace dictfs::store {
namespace {

constexpr size_t kMaxOpenFiles = 128;

class SegmentFolder final : public SegmentStore {
 public:
  SegmentFolder(Directory& directory, Reserve& reserve)
      : directory_(directory), reserve_(reserve) {}

  size_t read(SegmentName name, uint64_t offset, MutableBytes out, OpenMode mode) override {
    const uint64_t key = cache_key(name, mode);
    std::shared_ptr<File> file = files_.find(key);
    if (!file) {
      try {
        file = directory_.open(to_string(name), mode);
      } catch (const Error& error) {
        if (error.code() == ENOENT) return 0;
        throw;
      }
      files_.insert(key, file, 1);
      // Removed since it was opened: do not hold on to its space.
      if (!size_of(name)) files_.erase(key);
    }
    return file->read(offset, out);
  }

  void prefetch(SegmentName name, uint64_t offset, uint64_t length) override {
    if (const auto file = files_.find(cache_key(name, OpenMode::read_scattered)))
      file->prefetch(offset, length);
  }

  // Also forgets the descriptors, as the file may have been deleted or replaced under them.
  void drop_cached(SegmentName name) override {
    close_files(name);
    if (size_of(name)) directory_.open(to_string(name), OpenMode::read)->drop_cached();
  }

  std::optional<uint64_t> size_of(SegmentName name) override {
    return directory_.size_of(to_string(name));
  }

  std::vector<SegmentId> list(SegmentKind kind) override {
    std::vector<SegmentId> ids;
    for (const std::string& name : directory_.list()) {
      if (const auto id = parse_segment_file_name(name, kind)) ids.push_back(*id);
    }
    std::ranges::sort(ids);
    return ids;
  }

  std::unique_ptr<File> open(SegmentName name) override {
    // Each commit adds to the log's last block, which must not need a new one on a full disk.
    const bool is_log = name.kind == SegmentKind::metadata;
    return directory_.open(to_string(name), is_log ? OpenMode::overwrite : OpenMode::write);
  }

  bool create_from_reserve(SegmentName name, Purpose purpose) override {
    const bool taken = reserve_.take(to_string(name), purpose);
    close_files(name);
    return taken;
  }

  void remove(SegmentName name) override {
    reserve_.recycle(to_string(name));
    close_files(name);
  }

  void sync() override { directory_.sync(); }

 private:
  static uint64_t cache_key(SegmentName name, OpenMode mode) {
    return number(name.id) << 2 | number(name.kind) << 1 | (mode == OpenMode::read ? 0 : 1);
  }

  void close_files(SegmentName name) {
    for (const OpenMode mode : {OpenMode::read, OpenMode::read_scattered}) {
      // Closed here, outside the cache's lock: freeing a large file takes a while.
      const std::shared_ptr<File> last_use = files_.find(cache_key(name, mode));
      files_.erase(cache_key(name, mode));
    }
  }

  Directory& directory_;
  Reserve& reserve_;
  LruCache<uint64_t, File> files_{kMaxOpenFiles};
};

}  // namespace

std::string to_string(SegmentName name) {
  return segment_file_name(name.id, name.kind);
}

std::unique_ptr<SegmentStore> open_segment_folder(Directory& directory, Reserve& reserve) {
  return std::make_unique<SegmentFolder>(directory, reserve);
}

}  // namespace dictfs::store
