#include "tests/store/simulated_disk.h"

#include <sys/stat.h>

#include <algorithm>

#include "store/host/layout.h"

namespace dictfs::test {
namespace {

constexpr size_t kSectorBytes = 512;

Bytes content_of(store::File& file) {
  Bytes content(file.size_bytes());
  file.read(0, content);
  return content;
}

}  // namespace

class SimulatedDisk::File final : public store::File {
 public:
  File(SimulatedDisk& disk, std::string name, std::unique_ptr<store::File> host)
      : disk_(disk), name_(std::move(name)), node_(disk.names_.at(name_)), host_(std::move(host)) {}

  size_t read(uint64_t offset, MutableBytes out) override { return host_->read(offset, out); }
  uint64_t size_bytes() override { return host_->size_bytes(); }
  void start_writeback(uint64_t /*offset*/, uint64_t /*length*/) override {}

  void write(uint64_t offset, ByteView bytes) override {
    if (disk_.before_write) disk_.before_write(name_);
    const auto held = disk_.hold();
    // A write that fails may have been done in part.
    host_->write(offset, bytes.first(bytes.size() / 2));
    disk_.announce("write", name_);
    host_->write(offset, bytes);
  }
  void truncate(uint64_t size_bytes) override {
    const auto held = disk_.hold();
    disk_.announce("truncate", name_);
    host_->truncate(size_bytes);
  }
  void discard(uint64_t offset, uint64_t length) override {
    const auto held = disk_.hold();
    disk_.announce("discard", name_);
    host_->write(offset, Bytes(length));
  }
  void allocate(uint64_t size_bytes) override {
    const auto held = disk_.hold();
    if (size_bytes <= host_->size_bytes()) return;
    disk_.announce("allocate", name_);
    host_->truncate(size_bytes);
  }
  void link(const std::string& /*name*/) override { DICTFS_ASSERT(false); }
  void sync() override {
    const auto held = disk_.hold();
    disk_.announce("sync", name_);
    if (!disk_.skips_sync || !disk_.skips_sync(name_)) node_->synced = content_of(*host_);
  }

 private:
  SimulatedDisk& disk_;
  std::string name_;
  std::shared_ptr<Node> node_;
  std::unique_ptr<store::File> host_;
};

class SimulatedDisk::Directory final : public store::Directory {
 public:
  Directory(SimulatedDisk& disk, std::unique_ptr<store::Directory> host)
      : disk_(disk), host_(std::move(host)) {
    if (!disk_.names_.empty()) return;  // A restart without a power cut.
    for (const std::string& name : host_->list()) {
      auto file = host_->open(name, store::OpenMode::read);
      Bytes content = content_of(*file);
      disk_.names_[name] = std::make_shared<Node>(Node{std::move(file), std::move(content)});
    }
    disk_.synced_names_ = disk_.names_;
  }

  const std::string& path() const override { return host_->path(); }
  std::vector<std::string> list() override { return host_->list(); }
  std::optional<uint64_t> size_of(const std::string& name) override { return host_->size_of(name); }
  std::string stable_path_of(const std::string& name) const override {
    return host_->stable_path_of(name);
  }
  std::unique_ptr<store::File> create_unnamed() override { return nullptr; }
  store::HostSpace space() override { return disk_.space.value_or(host_->space()); }

  std::unique_ptr<store::File> open(const std::string& name, store::OpenMode mode) override {
    const auto held = disk_.hold();
    const bool writes = mode == store::OpenMode::write || mode == store::OpenMode::overwrite;
    const bool creates = writes && !disk_.names_.contains(name);
    if (creates) disk_.announce("create", name);
    auto file = host_->open(name, mode);
    if (creates) {
      disk_.change_name(
          {"", name, std::make_shared<Node>(Node{host_->open(name, store::OpenMode::read)})});
    }
    return std::make_unique<File>(disk_, name, std::move(file));
  }
  void remove(const std::string& name) override {
    const auto held = disk_.hold();
    disk_.announce("remove", name);
    host_->remove(name);
    disk_.change_name({name, "", nullptr});
  }
  void rename(const std::string& from, const std::string& to) override {
    const auto held = disk_.hold();
    disk_.announce("rename", from);
    host_->rename(from, to);
    disk_.change_name({from, to, disk_.names_.at(from)});
  }
  void sync() override {
    const auto held = disk_.hold();
    disk_.announce("sync", "");
    if (disk_.skips_sync && disk_.skips_sync("")) return;
    disk_.synced_names_ = disk_.names_;
    disk_.unsynced_changes_.clear();
  }
  void commit_database(const std::function<void()>& commit) override {
    if (disk_.before_write) disk_.before_write(store::kDatabaseFile);
    const auto held = disk_.hold();
    disk_.announce("commit", store::kDatabaseFile);
    Node& database = *disk_.names_.at(store::kDatabaseFile);
    const Bytes before = content_of(*database.host);
    commit();
    // LMDB writes its pages, syncs, and then writes and syncs one of the two at the start.
    Bytes pages = content_of(*database.host);
    std::copy_n(before.begin(), 2 * kPageBytes, pages.begin());
    database.midway = pages;
    disk_.announce("committing pages", store::kDatabaseFile);
    database.synced = std::move(pages);
    database.midway.reset();
    disk_.announce("committing the root", store::kDatabaseFile);
    database.synced = content_of(*database.host);
    disk_.announce("committed", store::kDatabaseFile);
  }

 private:
  SimulatedDisk& disk_;
  std::unique_ptr<store::Directory> host_;
};

store::OpenOptions SimulatedDisk::under(store::OpenOptions options) {
  options.wrap_directory = [this](std::unique_ptr<store::Directory> host) {
    return std::make_unique<Directory>(*this, std::move(host));
  };
  return options;
}

void SimulatedDisk::announce(std::string_view call, const std::string& name) const {
  if (on_call) on_call(call, name);
}

void SimulatedDisk::apply(const NameChange& change, Names& names) {
  names.erase(change.removed);
  if (change.node) names[change.added] = change.node;
}

void SimulatedDisk::change_name(NameChange change) {
  apply(change, names_);
  unsynced_changes_.push_back(std::move(change));
}

void SimulatedDisk::cut_power(const std::string& folder, std::mt19937_64& random) {
  const auto held = hold();
  // Some cuts lose all, some lose nothing, and some lose at random.
  const uint64_t kept_in_four = random() % 5;
  const auto survives = [&] { return random() % 4 < kept_in_four; };
  Names names = synced_names_;
  for (const NameChange& change : unsynced_changes_) {
    if (survives()) apply(change, names);
  }
  if (mkdir(folder.c_str(), 0700) != 0) throw Error::io(errno, "cannot make " + folder);
  const auto directory = store::open_host_directory(folder);
  for (const auto& [name, node] : names) {
    const Bytes latest = node->midway ? *node->midway : content_of(*node->host);
    Bytes content = node->synced;
    if (survives()) content.resize(latest.size());
    const size_t shared = std::min(content.size(), latest.size());
    for (size_t at = 0; at < shared; at += kSectorBytes) {
      if (survives()) std::copy_n(&latest[at], std::min(kSectorBytes, shared - at), &content[at]);
    }
    directory->open(name, store::OpenMode::write)->write(0, content);
  }
}

}  // namespace dictfs::test
