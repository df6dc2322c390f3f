#include "store/pack.h"

#include <algorithm>

#include "store/engine.h"
#include "store/image/image_writer.h"
#include "store/store.h"

namespace dictfs::store {
namespace {

// Windows are fitted to a small disk, which must not show in an image.
class LargeDisk final : public Directory {
 public:
  explicit LargeDisk(std::unique_ptr<Directory> host) : host_(std::move(host)) {}

  HostSpace space() override {
    HostSpace space = host_->space();
    space.total_bytes = std::max(space.total_bytes, uint64_t{4} << 30);
    return space;
  }

  const std::string& path() const override { return host_->path(); }
  std::unique_ptr<File> open(const std::string& name, OpenMode mode) override {
    return host_->open(name, mode);
  }
  std::unique_ptr<File> create_unnamed() override { return host_->create_unnamed(); }
  std::vector<std::string> list() override { return host_->list(); }
  std::optional<uint64_t> size_of(const std::string& name) override { return host_->size_of(name); }
  void remove(const std::string& name) override { host_->remove(name); }
  void rename(const std::string& from, const std::string& to) override { host_->rename(from, to); }
  void sync() override { host_->sync(); }
  void commit_database(const std::function<void()>& commit) override { commit(); }
  std::string stable_path_of(const std::string& name) const override {
    return host_->stable_path_of(name);
  }

 private:
  std::unique_ptr<Directory> host_;
};

OpenOptions scratch_options(std::string options, bool threads) {
  return {.options = std::move(options),
          .threads = threads,
          .wrap_directory = [](std::unique_ptr<Directory> host) {
            return std::make_unique<LargeDisk>(std::move(host));
          }};
}

}  // namespace

uint64_t pack_image(const std::string& folder, const std::string& name, codecs::Mode mode,
                    FunctionRef<void(Store&)> fill, const ProgressCallback& progress) {
  const std::string path = folder + "/store";
  create_store(path, "");
  // Neither store is closed, as that would only tidy it.
  {
    // Without threads and timers, nothing about this step depends on timing.
    Store loading(path, scratch_options("mode=fast,dedup", false));
    fill(loading);
    loading.flush();
  }
  {
    Store squeezing(path, scratch_options("mode=" + std::string(name_of(mode)), true));
    const RecompressResult result = squeezing.recompress(mode, progress, [](InodeId) {});
    ByteReader::require(result.pages_unreadable == 0, "the disk has damaged a temporary file");
    squeezing.flush();
  }
  Engine finished(path, {.access = OpenOptions::Access::read_only, .threads = false});
  DICTFS_ASSERT(finished.buffer.is_empty());
  const auto host = open_host_directory(folder);
  const auto file = host->open(name, OpenMode::write);
  const uint64_t size =
      image::write_image(*finished.metadata, finished.segments, mode, *file, progress);
  file->sync();
  return size;
}

}  // namespace dictfs::store
