#pragma once

#include <functional>
#include <memory>
#include <string>

#include "base/descriptor.h"
#include "store/common/options.h"
#include "store/data/file_editor.h"
#include "store/upkeep/caretaker.h"
#include "store/upkeep/dictionary_admin.h"
#include "store/upkeep/snapshots.h"

namespace dictfs::store {

// The parts of an open store, wired together. Each is built from those above it.
struct Engine {
  Engine(const std::string& path, const OpenOptions& open);
  ~Engine();

  void close();
  uint64_t stored_bytes() const;
  void erase_orphans();
  std::unique_ptr<Metadata> open_metadata();
  StoreOptions layered_options(std::string_view given) const;

  const OpenOptions::Access access;
  Descriptor lock;
  std::unique_ptr<Directory> directory;
  Health health;
  Reserve reserve;
  JournalContents journal;
  std::unique_ptr<Metadata> metadata;
  std::string default_options;
  StoreOptions options;
  size_t thread_count;

  SegmentLog log;
  SegmentReader segments;
  DictionaryDirectory dictionaries;
  EditTarget target;
  PageLoader loader;
  WriteBuffer buffer;
  BlockMap block_map;
  FileReader reader;
  WorkerPool workers;
  WindowWriter window_writer;
  Flusher flusher;
  SpaceBudget budget;
  Committer::Parts parts;
  Committer committer;
  FileEditor editor;
  Snapshots snapshots;
  Compactor compactor;
  Recompressor recompressor;
  DictionaryAdmin dictionary_admin;
  Caretaker caretaker;
};

}  // namespace dictfs::store
