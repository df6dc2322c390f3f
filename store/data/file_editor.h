#pragma once

#include "store/data/file_locks.h"
#include "store/data/file_reader.h"
#include "store/data/throttle.h"

namespace dictfs::store {

// Changes the content of live regular files, and keeps the bytes past a file's end zero.
// Thread-safe; call it without the metadata lock. Long work is done in steps, each of which leaves
// every page old or new.
class FileEditor {
 public:
  FileEditor(Metadata& metadata, WriteBuffer& buffer, BlockMap& map, FileReader& reader,
             Flusher& flusher, Throttle& throttle, Admission& admission, Syncer& syncer)
      : metadata_(metadata),
        buffer_(buffer),
        map_(map),
        reader_(reader),
        flusher_(flusher),
        throttle_(throttle),
        admission_(admission),
        syncer_(syncer) {}

  void write(InodeId id, uint64_t offset, ByteView data, Times times, Pacing pacing = Pacing::here);
  void resize(InodeId id, uint64_t size, Resize how, Times times);
  // Frees the range's whole pages and zeroes its ends. The size stays.
  void zero(InodeId id, uint64_t offset, uint64_t length, Times times);
  // Shares the whole pages that are aligned in both files, and copies the rest. Returns the number
  // of bytes done, which is less than `length` only at the source's end.
  uint64_t copy(FileId source, uint64_t source_offset, InodeId id, uint64_t offset, uint64_t length,
                Times times);
  // Throws if the file has pages that cannot be stored. See Store::sync() for the rest.
  void prepare_sync(InodeId id);
  // Erases an inode of any type, with its content and attributes. It must be marked as an orphan.
  void erase(InodeId id);

 private:
  uint64_t size_of(FileId file);
  void write_step(InodeId id, uint64_t offset, ByteView data, Times times);
  std::optional<BufferedPage> zeroed_page(InodeId id, uint64_t offset, uint64_t end);
  std::vector<PageRange> clearing_steps(InodeId id, PageRange range);
  void clear(InodeId id, PageRange range, std::span<const std::optional<BufferedPage>> ends,
             const std::function<void(Inode&, PageRange)>& adjust);
  void copy_content(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                    uint64_t length, Times times);
  bool share_pages(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                   uint64_t length, Times times);
  bool share_step(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                  uint64_t length, Times times);

  Metadata& metadata_;
  WriteBuffer& buffer_;
  BlockMap& map_;
  FileReader& reader_;
  Flusher& flusher_;
  Throttle& throttle_;
  Admission& admission_;
  Syncer& syncer_;
  std::atomic<uint64_t> arrival_at_sync_ = 0;
  FileLocks locks_;  // One change to a file's content at a time.
};

}  // namespace dictfs::store
