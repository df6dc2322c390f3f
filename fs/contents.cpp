#include "fs/contents.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>

#include "fs/flags.h"

namespace dictfs::fs {

store::Inode Contents::inode_of(InodeId id) {
  return store_.view(
      [&](store::MetadataReader& reader) { return store::TreeView(reader).inode(id); });
}

void Contents::admit_writer(InodeId id, bool appends) {
  const store::Inode inode = inode_of(id);
  require_none_of(appends ? kImmutable : kProtectingFlags, inode);
  if ((inode.flags & kAppendOnly) != 0) holds_.protect(id, inode.size, false);
}

void Contents::admit_write(InodeId id, uint64_t offset, ByteView data) {
  const auto protected_bytes = holds_.protected_bytes(id);
  if (!protected_bytes) return;
  const store::Inode inode = inode_of(id);
  require_none_of(kImmutable, inode);
  if ((inode.flags & kAppendOnly) == 0 || offset >= inode.size) return;
  Bytes old(data.size());
  old.resize(store_.read({id}, offset, old));
  for (size_t i = 0; i < old.size(); ++i) {
    const bool is_vacant = old[i] == 0 && offset + i >= *protected_bytes;
    if (old[i] != data[i] && !is_vacant) require_none_of(kAppendOnly, inode);
  }
}

void Contents::admit_copy_into(InodeId id) {
  require_none_of(kProtectingFlags, inode_of(id));
}

void Contents::allocate(FileId file, int mode, uint64_t offset, uint64_t length,
                        store::Times times) {
  const InodeId id = changeable(file);
  const int action = mode & ~FALLOC_FL_KEEP_SIZE;
  const bool keep_size = action != mode;
  require_none_of(action == 0 ? kImmutable : kProtectingFlags, inode_of(id));
  if (action == FALLOC_FL_ZERO_RANGE || (action == FALLOC_FL_PUNCH_HOLE && keep_size)) {
    store_.zero(id, offset, length, times);
  } else if (action != 0) {
    throw Error::refused(EOPNOTSUPP);
  }
  if (!keep_size) {
    store_.resize(id, offset + length, store::Resize::grow_only, times);
  }
}

uint64_t Contents::seek(FileId file, uint64_t offset, int whence, const WriteBack& write_back) {
  using store::Content;
  if (whence != SEEK_DATA && whence != SEEK_HOLE) throw Error::refused(EINVAL);
  const Content wanted = whence == SEEK_DATA ? Content::data : Content::hole;
  const auto find = [&](Content content, uint64_t from) {
    return store_.find(file, content, from, UINT64_MAX);
  };
  if (offset >= store::kMaxFileBytes) throw Error::refused(ENXIO);
  // Each round settles one hole. What turns out to be data moves a search for a hole on to the
  // next.
  for (uint64_t from = offset; holds_.has_writers(file);) {
    if (wanted == Content::hole) from = find(Content::hole, from);
    const uint64_t data = find(Content::data, from);
    if (data > from) write_back(from, data);
    if (wanted == Content::data || find(Content::data, from) > from) break;
  }
  const uint64_t found = find(wanted, offset);
  const uint64_t size = store_.view([&](store::MetadataReader& reader) {
    return store::TreeView(reader, file.snapshot).inode(file.inode).size;
  });
  if (found == UINT64_MAX || offset >= size) throw Error::refused(ENXIO);
  return found;
}

}  // namespace dictfs::fs
