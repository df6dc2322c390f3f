#include "store/image/image_directory.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <map>

#include "store/common/checksum.h"
#include "store/host/format_file.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "store/host/polled_read.h"
#include "store/image/catalog_reader.h"
#include "store/meta/database_builder.h"

namespace dictfs::store {
namespace {

// What a listing shows in place of all the files, so that their sizes add up to the image's.
constexpr const char* kWholeImage = "image";

Error read_only_error() {
  return Error::refused(EROFS, "an image cannot be changed");
}

std::string path_to(const Descriptor& file) {
  return "/proc/self/fd/" + std::to_string(file.get());
}

// A stretch of the image, or without a length a whole file in memory.
struct ImagePart {
  std::shared_ptr<Descriptor> file;
  uint64_t start = 0;
  std::optional<uint64_t> length;

  uint64_t size_bytes() const {
    struct stat status {};
    if (!length && fstat(file->get(), &status) != 0) throw Error::io(errno, "cannot use the image");
    return length.value_or(status.st_size);
  }
};

class PartFile final : public File {
 public:
  explicit PartFile(ImagePart part, bool polls = false) : part_(std::move(part)), polls_(polls) {}

  size_t read(uint64_t offset, MutableBytes out) override {
    const uint64_t size = part_.size_bytes();
    out = out.first(std::min<uint64_t>(out.size(), size - std::min(size, offset)));
    const uint64_t from = part_.start + offset;
    size_t done = polls_ && !out.empty() ? read_polling(fd(), from, out) : 0;
    while (done < out.size()) {
      const ssize_t count = TEMP_FAILURE_RETRY(
          pread(fd(), &out[done], out.size() - done, static_cast<off_t>(from + done)));
      if (count < 0) throw Error::io(errno, "cannot read the image");
      if (count == 0) break;
      done += count;
    }
    return done;
  }
  void prefetch(uint64_t offset, uint64_t length) override {
    posix_fadvise(fd(), static_cast<off_t>(part_.start + offset), static_cast<off_t>(length),
                  POSIX_FADV_WILLNEED);
  }
  uint64_t size_bytes() override { return part_.size_bytes(); }

  // These serve to make the files in memory. The image itself is not open for writing.
  void write(uint64_t offset, ByteView bytes) override {
    if (pwrite(fd(), bytes.data(), bytes.size(), static_cast<off_t>(offset)) != std::ssize(bytes))
      throw Error::io(ENOMEM, "cannot index the image");
  }
  void truncate(uint64_t size) override {
    if (ftruncate(fd(), static_cast<off_t>(size)) != 0)
      throw Error::io(errno, "cannot index the image");
  }
  void allocate(uint64_t size) override { truncate(std::max(size, size_bytes())); }
  void discard(uint64_t /*offset*/, uint64_t /*length*/) override {}
  void sync() override {}
  void start_writeback(uint64_t /*offset*/, uint64_t /*length*/) override {}
  void link(const std::string& /*name*/) override { throw read_only_error(); }

 private:
  int fd() const { return part_.file->get(); }

  const ImagePart part_;
  const bool polls_;
};

// Its names change only while it is being constructed, so it needs no lock.
class ImageDirectory final : public Directory {
 public:
  explicit ImageDirectory(std::string path)
      : path_(std::move(path)),
        image_(open_image(path_)),
        scattered_(open_image(path_to(*image_))) {
    posix_fadvise(scattered_->get(), 0, 0, POSIX_FADV_RANDOM);
    try {
      load();
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::corruption) throw;
      throw Error::corruption(std::string("the image is damaged: ") + error.what() +
                              "; get another copy of it");
    }
    is_loaded_ = true;
  }

  const std::string& path() const override { return path_; }

  std::unique_ptr<File> open(const std::string& name, OpenMode mode) override {
    if (mode == OpenMode::write || mode == OpenMode::overwrite) add_memory_file(name);
    ImagePart part = part_called(name);
    const bool is_scattered = mode == OpenMode::read_scattered && part.file == image_;
    if (is_scattered) part.file = scattered_;
    return std::make_unique<PartFile>(std::move(part), is_scattered);
  }
  std::unique_ptr<File> create_unnamed() override { return nullptr; }
  std::vector<std::string> list() override { return {kWholeImage}; }
  std::optional<uint64_t> size_of(const std::string& name) override {
    return parts_.contains(name) ? std::optional(part_called(name).size_bytes()) : std::nullopt;
  }
  void remove(const std::string& name) override {
    if (is_loaded_) throw read_only_error();
    parts_.erase(name);
  }
  void rename(const std::string& from, const std::string& to) override {
    const ImagePart part = part_called(from);
    remove(from);
    parts_[to] = part;
  }
  void sync() override {}
  HostSpace space() override { return {}; }
  void commit_database(const std::function<void()>& /*commit*/) override {
    throw read_only_error();
  }
  std::string stable_path_of(const std::string& name) const override {
    return path_to(*part_called(name).file);
  }

 private:
  static std::shared_ptr<Descriptor> open_image(const std::string& path) {
    Descriptor file(::open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
    if (!file) throw Error::io(errno, "cannot open " + path);
    return std::make_shared<Descriptor>(std::move(file));
  }

  const ImagePart& part_called(const std::string& name) const {
    const auto found = parts_.find(name);
    if (found == parts_.end()) throw Error::io(ENOENT, "cannot open " + path_of(name));
    return found->second;
  }

  void add_memory_file(const std::string& name) {
    if (is_loaded_) throw read_only_error();
    if (parts_.contains(name)) return;
    Descriptor file(memfd_create("dictfs image index", MFD_CLOEXEC));
    if (!file) throw Error::io(errno, "cannot index the image");
    parts_[name] = {std::make_shared<Descriptor>(std::move(file))};
  }

  void load() {
    const uint64_t file_bytes = ImagePart{image_}.size_bytes();
    PartFile whole(parts_[kWholeImage] = {image_, 0, file_bytes});
    Bytes start(image::kHeaderBytes);
    start.resize(whole.read(0, start));
    const auto header = image::Header::decode(start, file_bytes);
    image::require_memory(header.catalog_bytes);
    Bytes catalog(header.catalog_bytes);
    whole.read(image::kHeaderBytes + header.record_bytes, catalog);
    ByteReader::require(hash_bytes(catalog, header.id) == header.catalog_hash,
                        "its catalog fails its checksum");

    DatabaseBuilder builder(*this);
    image::Allowance allowance(image::Allowance::limit_for(catalog.size()));
    const std::vector<uint64_t> lengths = image::expand_catalog(
        header, catalog, allowance, [&](const Row& row) { builder.add(row); });
    const SegmentId first{1};
    builder.finish({.generation = 1, .log = {.first = first, .end = {first, 0}}});
    builder.install();
    uint64_t offset = image::kHeaderBytes;
    for (size_t index = 0; index < lengths.size(); offset += lengths[index++]) {
      parts_[segment_file_name(advance(first, index))] = {image_, offset, lengths[index]};
    }
    replace_format(*this, {header.id});
    add_memory_file(kJournalFile);
  }

  const std::string path_;
  const std::shared_ptr<Descriptor> image_;
  const std::shared_ptr<Descriptor> scattered_;  // Without the host's readahead.
  std::map<std::string, ImagePart> parts_;
  bool is_loaded_ = false;
};

}  // namespace

std::unique_ptr<Directory> open_store_directory(const std::string& path) {
  if (is_image(path)) return std::make_unique<ImageDirectory>(path);
  return open_host_directory(path);
}

}  // namespace dictfs::store
