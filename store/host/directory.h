// All of a store's I/O goes through these two interfaces, so that a test can fail any call or drop
// what was not synced. Implementations are thread-safe and throw Error::io.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/error.h"

namespace dictfs::store {

class File {
 public:
  virtual ~File() = default;

  // Returns less than out.size() only at the end of the file.
  virtual size_t read(uint64_t offset, MutableBytes out) = 0;
  // A hint that the range is about to be read. Does not wait.
  virtual void prefetch(uint64_t /*offset*/, uint64_t /*length*/) {}
  // A hint that the host should forget its copy, so that the next read reaches the disk.
  virtual void drop_cached() {}
  virtual void write(uint64_t offset, ByteView bytes) = 0;
  virtual void truncate(uint64_t size_bytes) = 0;
  // Grows the file to `size_bytes` with blocks that are its own from then on, or leaves it as it
  // is.
  virtual void allocate(uint64_t size_bytes) = 0;
  // Frees the range's whole blocks, if the host can and has room to, and the file has no second
  // name. The range then holds anything.
  virtual void discard(uint64_t offset, uint64_t length) = 0;
  // False if it has holes, or a second name, such as a hard link in a backup.
  virtual bool owns_all_blocks() { return true; }
  virtual uint64_t size_bytes() = 0;
  // Makes content and size durable.
  virtual void sync() = 0;
  // A hint that makes the next sync() short. Promises nothing.
  // A length of 0 reaches to the end.
  virtual void start_writeback(uint64_t offset, uint64_t length) = 0;
  // For a file from Directory::create_unnamed(), once. The name must be free.
  virtual void link(const std::string& name) = 0;
};

enum class OpenMode {
  read,
  read_scattered,  // Without the host's readahead.
  write,           // Creates the file if it is missing.
  overwrite,       // The same, and asks a host that copies on write not to, if the file is empty.
};

struct HostSpace {
  uint64_t total_bytes = 0;
  uint64_t free_bytes = 0;
  // False where even a write over a file's own blocks needs free ones.
  bool keeps_blocks = true;
  // Whether a quota that has been reached refuses even overwrites and renames.
  bool has_strict_quotas = false;
};

// A flat folder.
class Directory {
 public:
  virtual ~Directory() = default;

  virtual const std::string& path() const = 0;
  virtual std::unique_ptr<File> open(const std::string& name, OpenMode mode) = 0;
  // A file for overwriting that a crash frees. Null if the host has no such files.
  virtual std::unique_ptr<File> create_unnamed() = 0;
  virtual std::vector<std::string> list() = 0;
  // Nothing if there is no such file.
  virtual std::optional<uint64_t> size_of(const std::string& name) = 0;
  // A missing file is not an error.
  virtual void remove(const std::string& name) = 0;
  virtual void rename(const std::string& from, const std::string& to) = 0;
  // Makes created, removed and renamed names durable.
  virtual void sync() = 0;
  virtual HostSpace space() = 0;
  // LMDB does its own I/O. Each of its atomic, durable commits runs inside this call.
  virtual void commit_database(const std::function<void()>& commit) = 0;

  // A path that leads to the file even after the folder has been moved, for LMDB.
  virtual std::string stable_path_of(const std::string& name) const = 0;

  std::string path_of(const std::string& name) const { return path() + "/" + name; }
};

std::unique_ptr<Directory> open_host_directory(const std::string& path);

// The error for a call on one of the store's files that failed with `code`.
Error host_error(int code, const std::string& action);
// The refusal (ENOSPC) of work that the disk has no room for.
Error full_disk_error();
// Runs `write`. False if it found the disk full.
bool fits(const std::function<void()>& write);
void write_zeros(File& file, uint64_t offset, uint64_t length);

}  // namespace dictfs::store
