#include "tests/support/test_store.h"

#include <cerrno>
#include <cstdlib>
#include <filesystem>

namespace dictfs::test {

TempFolder::TempFolder() {
  // In memory where that can be had: these tests sync all the time, and none relies on a real disk.
  const bool in_memory = access("/dev/shm", W_OK) == 0;
  path_ = (in_memory ? "/dev/shm" : std::filesystem::temp_directory_path().string()) +
          "/dictfs-test-XXXXXX";
  if (mkdtemp(path_.data()) == nullptr) throw Error::io(errno, "cannot make " + path_);
}

TempFolder::~TempFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

store::OpenOptions small_options(std::string options) {
  return {.options = std::move(options),
          .threads = false,
          .segment_bytes = 128 * kKiB,
          .window_bytes = 256 * kKiB};
}

store::OpenOptions read_only_options() {
  return {.access = store::OpenOptions::Access::read_only, .threads = false};
}

uint64_t folder_bytes(const std::string& path) {
  uint64_t total = 0;
  for (const auto& entry : std::filesystem::directory_iterator(path)) total += entry.file_size();
  return total;
}

int errno_of(const std::function<void()>& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.code();
  }
  return 0;
}

TestStore::TestStore(store::OpenOptions options, const std::string& copy_of)
    : path_(folder_.path() + "/store"), options_(std::move(options)) {
  if (copy_of.empty()) {
    store::create_store(path_, "");
  } else {
    std::filesystem::copy(copy_of, path_);
  }
  open(options_);
}

void TestStore::close() {
  store().close();
  kill();
}

void TestStore::kill() {
  filesystem_.reset();
  store_.reset();
}

void TestStore::open(const store::OpenOptions& options) {
  kill();
  filesystem_.emplace(store_.emplace(path_, options));
}

void TestStore::reopen() {
  if (store_) close();
  open(options_);
}

std::pair<store::FileId, std::string_view> TestStore::place_of(std::string_view path) {
  const size_t name_start = path.rfind('/') + 1;
  return {status(path.substr(0, name_start)).id, path.substr(name_start)};
}

store::InodeId TestStore::create(std::string_view path, uint32_t mode) {
  const auto [directory, name] = place_of(path);
  return fs().names().create(directory, name, {mode}, {geteuid(), getegid()}).id.inode;
}

store::InodeId TestStore::write(std::string_view path, ByteView data, uint64_t offset) {
  const auto [directory, name] = place_of(path);
  const auto present = fs().browser().look_up(directory, name);
  const store::InodeId id = present ? fs::changeable(present->id) : create(path);
  store().write(id, offset, data, store::Times::update);
  return id;
}

Bytes TestStore::read(std::string_view path) {
  const fs::Status file = status(path);
  Bytes content(file.inode.size);
  content.resize(store().read(file.id, 0, content));
  return content;
}

void TestStore::unlink(std::string_view path) {
  const auto [directory, name] = place_of(path);
  fs().names().unlink(directory, name);
}

store::Superblock TestStore::superblock() {
  return store::MetadataReader(*store().engine().metadata).superblock();
}

size_t TestStore::row_count(store::Table table) {
  size_t count = 0;
  scan_in_steps(*store().engine().metadata, store::KeyRange::prefix(table),
                [&](auto&, auto&) { ++count; });
  return count;
}

}  // namespace dictfs::test
