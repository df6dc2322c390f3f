#pragma once

#include <map>
#include <memory>
#include <string>

#include "base/function_ref.h"
#include "base/progress.h"
#include "store/check/report.h"
#include "store/common/operations.h"
#include "store/common/options.h"
#include "store/tree/edit.h"

namespace dictfs::store {

struct Engine;

// Makes a store at a path that is vacant, with an empty root that belongs to the caller.
void create_store(const std::string& path, std::string_view default_options);
// Takes that back, for a store that has never held a file. The folder stays.
void discard_new_store(const std::string& path);

// An open store, and all that can be done to one. Opening is also recovery. Thread-safe.
class Store {
 public:
  // Throws a refusal that names the cause: ENOENT if there is no store at `path`, EBUSY if it is in
  // use, ENOTSUP if its format is newer.
  Store(const std::string& path, const OpenOptions& open);
  // Without close(), drops what is not durable, as a crash would.
  ~Store();
  // Makes everything durable, or throws. All other calls must have ended. The store stays locked
  // until it is destroyed.
  void close();

  // Facts.

  const std::string& path() const;
  const StoreOptions& options() const;
  // The saved ones, as they were when the store was opened.
  const std::string& default_options() const;
  bool writable() const;
  // Throws EROFS, with the reason, unless writable.
  void require_writable() const;
  // Why the store has turned read-only; nothing while all is well.
  std::optional<std::string> failure() const;
  Totals totals();
  uint64_t free_bytes();
  // Asks the host about every file.
  DiskUsage disk_usage();

  // The tree. A callback runs while changes wait, so it must be brief and not use the store.

  // Returns look(MetadataReader&), which sees one consistent state.
  template <typename Look>
  auto view(const Look& look) {
    return result_through<MetadataReader>([this](const auto& body) { run_view(body); }, look);
  }
  // Visits a range of any size in short views. Rows that change meanwhile are seen in either state.
  void scan(const KeyRange& range, FunctionRef<void(MetadataReader&, const Row&)> visit);
  // Returns make(Edit&), whose changes take effect together, or not at all if it throws.
  template <typename Make>
  auto change(Growth growth, const Make& make) {
    return result_through<Edit>([&](const auto& body) { run_change(growth, body); }, make);
  }
  // What has been written to the file and is not compressed yet. For use inside a callback.
  uint64_t buffered_bytes(const MetadataReader& view, FileId file) const;

  // The content of regular files. Long work is done in steps, each of which leaves every page old
  // or new.

  // Reads less only at the end of the file. Calls `sink` once, unless it throws.
  void read(FileId file, uint64_t offset, size_t length, const ReadSink& sink);
  // Returns the number of bytes read.
  size_t read(FileId file, uint64_t offset, MutableBytes out);
  // The first byte of that kind from `offset` on; `limit` if none comes before it. Past the end of
  // the file all is hole.
  uint64_t find(FileId file, Content wanted, uint64_t offset, uint64_t limit);
  void write(InodeId id, uint64_t offset, ByteView data, Times times, Pacing pacing = Pacing::here);
  // Whether the file's writer is so far ahead of compression that it should be held back.
  bool is_ahead(InodeId id);
  // Calls `write` when it no longer is, or the store can take no more, and after all that asked
  // before for this file.
  void in_turn(InodeId id, FunctionRef<void()> write);
  void resize(InodeId id, uint64_t size, Resize how, Times times);
  // Frees the range's whole pages and zeroes its ends. The size stays.
  void zero(InodeId id, uint64_t offset, uint64_t length, Times times);
  // Shares the whole pages that are aligned in both files, and copies the rest. Returns the number
  // of bytes done, which is less than `length` only at the source's end.
  uint64_t copy(FileId source, uint64_t source_offset, InodeId id, uint64_t offset, uint64_t length,
                Times times);
  // Erases an inode of any type, with its content and attributes. It must be marked as an orphan.
  void erase(InodeId id);

  // Makes all finished changes durable. Waits for no compression.
  void sync();
  // The same, for a program that has been writing to this file. If it has written much, and has the
  // buffer to itself, its pages are compressed first, which spares the journal them.
  void sync(FileId file);
  // The same, after compressing all that has been written so far.
  void flush();

  // Snapshots. Each change is durable when it returns.

  // Oldest first.
  std::map<SnapshotId, SnapshotInfo> snapshots();
  // Throws a refusal (ENOENT) if there is none.
  std::pair<SnapshotId, SnapshotInfo> find_snapshot(std::string_view name);
  SnapshotId create_snapshot(std::string_view name);
  void delete_snapshot(std::string_view name);
  // Makes the live tree what the snapshot holds; all snapshots stay. Nobody may be using the live
  // tree.
  void restore_snapshot(std::string_view name);
  // Calls `use` with a snapshot that users do not see, and that lasts for the call.
  void with_temporary_snapshot(FunctionRef<void(SnapshotId)> use);

  // Dictionaries. Each change is durable when it returns.

  std::map<DictionaryId, DictionaryInfo> dictionaries();
  codecs::DictionaryPtr dictionary(DictionaryId id);
  // Throws a refusal (ENOENT) if there is none.
  DictionaryId find_dictionary(std::string_view number_or_name);
  // Adds a static dictionary that stays until it is removed. `name` may be empty.
  DictionaryId add_dictionary(Bytes content, codecs::DataType type, const std::string& name);
  // Also takes the catenations that they are part of.
  Removal remove_dictionaries(std::span<const DictionaryId> ids);
  // Takes all that can hold users' data, which is all but the built-in ones, and the samples that
  // were kept for learning.
  Removal remove_all_dictionaries();
  // Pages from all over the store, for training, but none from files that are kept out of learning.
  std::vector<Bytes> sample_pages(const ProgressCallback& progress);
  // What each of today's candidates makes of a page.
  std::vector<codecs::Trial> explain(ByteView page, const codecs::Policy& policy, PageIndex index);
  // Has a worker load those that were used last, which are the likeliest to be needed first.
  void preload_dictionaries();

  // Upkeep.

  // Gives back all space that can be had.
  void compact(const ProgressCallback& progress);
  // Encodes anew each run that has had less effort than `mode` gives, or that needs a retired
  // dictionary. Without `mode`, each file gets its own; a file that is set to "off" stays so either
  // way. `on_resized` hears of each live file whose stored size changed.
  RecompressResult recompress(std::optional<codecs::Mode> mode, const ProgressCallback& progress,
                              const std::function<void(InodeId)>& on_resized);
  // Decodes every page and cross-checks all metadata. Changes nothing. The store is read-only, or
  // idle after flush(); other users wait, and `progress` must not use it.
  CheckReport check(const ProgressCallback& progress = ignore_progress);

  // For store/ and its tests. Nothing above store/ may include engine.h.
  Engine& engine() { return *engine_; }

 private:
  void run_view(FunctionRef<void(MetadataReader&)> look);
  void run_change(Growth growth, FunctionRef<void(Edit&)> make);

  std::unique_ptr<Engine> engine_;
};

}  // namespace dictfs::store
