#include "store/host/size_cap.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "store/host/layout.h"

namespace dictfs::store {
namespace {

// For what the host adds to the files, and for LMDB.
constexpr uint64_t kMarginBytes = 256 * kKiB;

uint64_t in_blocks(uint64_t bytes) {
  return divide_up(bytes, kPageBytes) * kPageBytes;
}

bool is_database(std::string_view name) {
  return name == kDatabaseFile || name == kUnfinishedDatabaseFile;
}

}  // namespace

// A file grows on one thread at a time.
class SizeCap::CappedFile final : public File {
 public:
  enum class Kind { named, unnamed, database };
  CappedFile(SizeCap& cap, std::unique_ptr<File> file, Kind kind)
      : cap_(cap), file_(std::move(file)), kind_(kind) {}
  CappedFile(const CappedFile&) = delete;
  CappedFile& operator=(const CappedFile&) = delete;
  ~CappedFile() override { cap_.unnamed_bytes_ -= unnamed_bytes_; }

  size_t read(uint64_t offset, MutableBytes out) override { return file_->read(offset, out); }
  void prefetch(uint64_t offset, uint64_t length) override { file_->prefetch(offset, length); }
  void write(uint64_t offset, ByteView bytes) override {
    change(offset + bytes.size(), [&] { file_->write(offset, bytes); });
  }
  void truncate(uint64_t size) override {
    change(size, [&] { file_->truncate(size); });
  }
  void allocate(uint64_t size) override {
    change(size, [&] { file_->allocate(size); });
  }
  void discard(uint64_t offset, uint64_t length) override { file_->discard(offset, length); }
  bool owns_all_blocks() override { return file_->owns_all_blocks(); }
  uint64_t size_bytes() override { return file_->size_bytes(); }
  void sync() override { file_->sync(); }
  void start_writeback(uint64_t offset, uint64_t length) override {
    file_->start_writeback(offset, length);
  }
  void link(const std::string& name) override {
    file_->link(name);
    kind_ = Kind::named;
    cap_.named_bytes_ += unnamed_bytes_;
    cap_.unnamed_bytes_ -= std::exchange(unnamed_bytes_, 0);
  }

 private:
  int64_t blocks_now() { return static_cast<int64_t>(in_blocks(file_->size_bytes())); }

  void count(int64_t bytes) {
    if (kind_ == Kind::unnamed) unnamed_bytes_ += bytes;
    (kind_ == Kind::unnamed ? cap_.unnamed_bytes_ : cap_.named_bytes_) += bytes;
  }

  // Growth is counted before it happens, so that two files cannot take the same room.
  template <typename Write>
  void change(uint64_t end, const Write& write) {
    const uint64_t ceiling = cap_.ceiling_bytes_;
    if (ceiling == 0 && kind_ != Kind::unnamed) return write();
    const int64_t before = blocks_now();
    const int64_t growth = std::max<int64_t>(static_cast<int64_t>(in_blocks(end)) - before, 0);
    const auto settle = [&] {
      count((kind_ == Kind::database ? 0 : blocks_now() - before) - growth);
    };
    count(growth);
    try {
      if (growth > 0 && ceiling > 0 && cap_.used_bytes() > ceiling)
        throw Error::io(ENOSPC, "the store has reached its max_size");
      write();
    } catch (const Error&) {
      settle();
      throw;
    }
    settle();
  }

  SizeCap& cap_;
  const std::unique_ptr<File> file_;
  Kind kind_;
  int64_t unnamed_bytes_ = 0;
};

class SizeCap::CappedDirectory final : public Directory {
 public:
  CappedDirectory(SizeCap& cap, std::unique_ptr<Directory> host)
      : cap_(cap), host_(std::move(host)) {}

  const std::string& path() const override { return host_->path(); }
  std::unique_ptr<File> open(const std::string& name, OpenMode mode) override {
    auto file = host_->open(name, mode);
    if (mode != OpenMode::write && mode != OpenMode::overwrite) return file;
    return std::make_unique<CappedFile>(
        cap_, std::move(file),
        is_database(name) ? CappedFile::Kind::database : CappedFile::Kind::named);
  }
  std::unique_ptr<File> create_unnamed() override {
    auto file = host_->create_unnamed();
    if (!file) return nullptr;
    return std::make_unique<CappedFile>(cap_, std::move(file), CappedFile::Kind::unnamed);
  }
  std::vector<std::string> list() override { return host_->list(); }
  std::optional<uint64_t> size_of(const std::string& name) override { return host_->size_of(name); }
  void remove(const std::string& name) override {
    const uint64_t freed = cap_.counted_size_of(name);
    host_->remove(name);
    cap_.named_bytes_ -= static_cast<int64_t>(freed);
  }
  void rename(const std::string& from, const std::string& to) override {
    const uint64_t freed = cap_.counted_size_of(to);
    host_->rename(from, to);
    cap_.named_bytes_ -= static_cast<int64_t>(freed);
  }
  void sync() override { host_->sync(); }
  HostSpace space() override {
    HostSpace space = host_->space();
    const uint64_t cap = cap_.cap_bytes_;
    if (cap == 0) return space;
    space.total_bytes = space.total_bytes == 0 ? cap : std::min(space.total_bytes, cap);
    space.free_bytes =
        std::min(space.free_bytes, cap - std::min(cap, cap_.used_bytes() + kMarginBytes));
    return space;
  }
  void commit_database(const std::function<void()>& commit) override {
    host_->commit_database(commit);
  }
  std::string stable_path_of(const std::string& name) const override {
    return host_->stable_path_of(name);
  }

 private:
  SizeCap& cap_;
  const std::unique_ptr<Directory> host_;
};

std::unique_ptr<Directory> SizeCap::wrap(std::unique_ptr<Directory> host) {
  host_ = host.get();
  return std::make_unique<CappedDirectory>(*this, std::move(host));
}

uint64_t SizeCap::counted_size_of(const std::string& name) const {
  return ceiling_bytes_ == 0 || is_database(name) ? 0 : in_blocks(host_->size_of(name).value_or(0));
}

uint64_t SizeCap::used_bytes() const {
  return std::max<int64_t>(named_bytes_ + unnamed_bytes_, 0) +
         host_->size_of(kDatabaseFile).value_or(0) +
         host_->size_of(kUnfinishedDatabaseFile).value_or(0);
}

SizeCap::Count SizeCap::count_files() const {
  Count count{.needed_bytes = kMarginBytes};
  for (const std::string& name : host_->list()) {
    const uint64_t bytes = in_blocks(host_->size_of(name).value_or(0));
    if (!is_database(name)) count.counted_bytes += bytes;
    if (!name.starts_with(kReserveFile)) count.needed_bytes += bytes;
  }
  return count;
}

void SizeCap::set(uint64_t cap_bytes, uint64_t reserve_bytes) {
  if (cap_bytes == 0) {
    cap_bytes_ = ceiling_bytes_ = 0;
    return;
  }
  const Count count = count_files();
  // Under a cap, the running count is exact, and a new one could miss a write.
  if (ceiling_bytes_ == 0) named_bytes_ = static_cast<int64_t>(count.counted_bytes);
  cap_bytes_ = cap_bytes;
  ceiling_bytes_ = std::max(cap_bytes, count.needed_bytes + reserve_bytes) - kMarginBytes;
}

bool SizeCap::is_exceeded() {
  uint64_t ceiling = ceiling_bytes_;
  const uint64_t cap = cap_bytes_;
  if (cap == 0 || ceiling + kMarginBytes <= cap) return false;
  return used_bytes() + kMarginBytes > cap ||
         !ceiling_bytes_.compare_exchange_strong(ceiling, cap - kMarginBytes);
}

}  // namespace dictfs::store
