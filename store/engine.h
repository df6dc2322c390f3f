#pragma once

#include <memory>
#include <string>

#include "base/descriptor.h"
#include "store/commit/recovery.h"
#include "store/data/file_editor.h"
#include "store/host/size_cap.h"
#include "store/remote/tier.h"
#include "store/upkeep/dictionary_admin.h"
#include "store/upkeep/maintenance.h"

namespace dictfs::store {

// The parts of an open store, wired together. Each is built from those before it.
struct Engine {
  Engine(const std::string& path, const OpenOptions& open);
  ~Engine();

  void close();
  uint64_t stored_bytes() const;
  void erase_orphans();
  std::string saved_options() const;
  void apply_size_cap();

  const OpenOptions::Access access;
  Descriptor lock;
  SizeCap size_cap;
  std::unique_ptr<Directory> directory;
  const std::optional<uint64_t> image_bytes;  // Only if the store is an image.
  Format format;
  Health health;
  Reserve reserve;
  std::unique_ptr<SegmentStore> segment_store;
  SegmentTarget segment_target;  // Fitted to the options once those have been read.
  Recovered recovered;
  std::unique_ptr<Metadata> metadata;
  const std::string default_options;
  StoreOptions options;
  Mutex options_mutex;  // One change of the saved options at a time.
  std::atomic<bool> is_scrubbing = false;
  std::atomic<uint64_t> user_calls = 0;  // Rises with each read or change that a caller makes.
  const size_t thread_count;

  WriteBuffer buffer;
  Journal journal;
  Syncer syncer;
  Committer committer;
  const EditTarget target;
  Admission admission;

  SegmentWriter log;
  SegmentReader segments;
  DictionaryDirectory dictionaries;
  PageLoader loader;
  BlockMap block_map;
  FileReader reader;
  WorkerPool workers;
  OwedPages owed;
  SimilarIndex similar;
  WindowEncoder encoder;
  WindowWriter window_writer;
  Flusher flusher;
  Throttle throttle;
  FileEditor editor;

  const UpkeepParts parts;
  Snapshots snapshots;
  Compactor compactor;
  Recompressor recompressor;
  DictionaryAdmin dictionary_admin;
  Maintenance maintenance;
  std::shared_ptr<remote::Replicator> replicator;  // Null unless the store has a bucket.

 private:
  size_t fit_to_options(const OpenOptions& open);
  std::unique_ptr<Metadata> open_metadata();
  std::unique_ptr<Metadata> read_metadata();
  DictionaryDirectory::SecondCopy second_copy();
  void restore_pages();
  void remove_unnamed_files();
};

}  // namespace dictfs::store
