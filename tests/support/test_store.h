// A store in a temporary folder, with a filesystem over it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "fs/filesystem.h"
#include "store/engine.h"
#include "tests/support/closed_store.h"

namespace dictfs::test {

// Removed, with all that is in it, when destroyed.
class TempFolder {
 public:
  TempFolder();
  TempFolder(const TempFolder&) = delete;
  TempFolder& operator=(const TempFolder&) = delete;
  ~TempFolder();

  const std::string& path() const { return path_; }

 private:
  std::string path_;
};

// No threads or timers, and segments and windows so small that a little data makes several.
store::OpenOptions small_options(std::string options = "");

store::OpenOptions read_only_options();

// The bytes in a folder's files.
uint64_t folder_bytes(const std::string& path);

// The errno of the Error that `action` throws; 0 if it throws none.
int errno_of(const std::function<void()>& action);

// Paths are from the store's root.
class TestStore {
 public:
  // Makes a store, or copies the one at `copy_of`, and opens it.
  explicit TestStore(store::OpenOptions options = small_options(), const std::string& copy_of = "");

  const std::string& path() const { return path_; }
  store::Store& store() { return *store_; }
  fs::Filesystem& fs() { return *filesystem_; }

  void close();
  // Ends the store as a killed process would.
  void kill();
  void open(const store::OpenOptions& options);
  void reopen();

  // Of any type but a symbolic link.
  store::InodeId create(std::string_view path, uint32_t mode = S_IFREG | 0644);
  // Makes the file if it is missing.
  store::InodeId write(std::string_view path, ByteView data, uint64_t offset = 0);
  Bytes read(std::string_view path);
  void unlink(std::string_view path);
  fs::Status status(std::string_view path) { return fs().browser().resolve(path); }
  // The directory that holds `path`, and its last name.
  std::pair<store::FileId, std::string_view> place_of(std::string_view path);

  store::Superblock superblock();
  size_t row_count(store::Table table);

 private:
  TempFolder folder_;
  std::string path_;
  store::OpenOptions options_;
  std::optional<store::Store> store_;
  std::optional<fs::Filesystem> filesystem_;
};

}  // namespace dictfs::test
