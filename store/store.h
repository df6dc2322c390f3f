#pragma once

#include <functional>
#include <memory>
#include <string>

#include "base/descriptor.h"
#include "store/data/file_editor.h"
#include "store/options.h"
#include "store/upkeep/caretaker.h"
#include "store/upkeep/recompressor.h"
#include "store/upkeep/snapshots.h"

namespace dictfs::store {

struct OpenOptions {
  enum class Access {
    read_only,  // Writes nothing at all, and shares the store with other readers.
    read_write,
  };
  Access access = Access::read_write;
  // Comma-separated, and laid over the store's saved defaults.
  std::string options;

  // For tests. Without threads, all work happens inside the calls that ask for it.
  bool threads = true;
  uint64_t segment_bytes = 16 * kMiB;
  size_t window_bytes = codecs::Compressor::write_window_bytes();
  std::function<std::unique_ptr<Directory>(std::unique_ptr<Directory>)> wrap_directory;
};

// Makes a store at a path that is vacant, with an empty root that belongs to the caller.
void create_store(const std::string& path, std::string_view default_options);

// An open store: the parts, wired together. Opening is also recovery.
class Store {
 public:
  // Throws a refusal that names the cause: ENOENT if there is no store at `path`, EBUSY if it is in
  // use, ENOTSUP if its format is newer.
  Store(const std::string& path, const OpenOptions& open);
  // Without close(), drops what is not durable, as a crash would.
  ~Store();

  // Has a worker load those that were used last, which are the likeliest to be needed first, to
  // read or to write.
  void preload_dictionaries();

  // Makes everything durable, or throws. All other calls must have ended. The store stays locked
  // until it is destroyed.
  void close();

  const StoreOptions& options() const { return options_; }
  // As given to create_store().
  const std::string& default_options() const { return default_options_; }
  // The bytes that the store's files take on the host, near enough, without asking the host.
  uint64_t stored_bytes();

  Directory& directory() { return *directory_; }
  Health& health() { return health_; }
  Metadata& metadata() { return *metadata_; }
  const WriteBuffer& buffer() const { return buffer_; }
  SegmentReader& segments() { return segments_; }
  DictionaryDirectory& dictionaries() { return dictionaries_; }
  PageLoader& loader() { return loader_; }
  WorkerPool& workers() { return workers_; }
  BlockMap& block_map() { return block_map_; }
  FileReader& reader() { return reader_; }
  FileEditor& editor() { return editor_; }
  Committer& committer() { return committer_; }
  Snapshots& snapshots() { return snapshots_; }
  Recompressor& recompressor() { return recompressor_; }

  void compact(const ProgressCallback& progress) { caretaker_.compact(progress); }
  // Snapshots::restore(), and then the orphans.
  void restore_snapshot(std::string_view name);

 private:
  std::unique_ptr<Metadata> open_metadata();
  StoreOptions layered_options(std::string_view given);
  void erase_orphans();

  const OpenOptions::Access access_;
  Descriptor lock_;
  std::unique_ptr<Directory> directory_;
  Health health_;
  Reserve reserve_;
  JournalContents journal_;
  std::unique_ptr<Metadata> metadata_;
  std::string default_options_;
  StoreOptions options_;
  size_t thread_count_;

  SegmentLog log_;
  SegmentReader segments_;
  DictionaryDirectory dictionaries_;
  EditTarget target_;
  PageLoader loader_;
  WriteBuffer buffer_;
  BlockMap block_map_;
  FileReader reader_;
  WorkerPool workers_;
  WindowWriter window_writer_;
  Flusher flusher_;
  SpaceBudget budget_;
  Committer::Parts parts_;
  Committer committer_;
  FileEditor editor_;
  Snapshots snapshots_;
  Compactor compactor_;
  Recompressor recompressor_;
  Caretaker caretaker_;
};

}  // namespace dictfs::store
