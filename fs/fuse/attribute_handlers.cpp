// Requests about status and extended attributes.
#include <fcntl.h>

#include <algorithm>
#include <cerrno>
#include <string>

#include "fs/fuse/request.h"
#include "fs/fuse/request_loop.h"
#include "fs/fuse/take_back.h"

namespace dictfs::fs::fuse {
namespace {

// A 32-bit program's statfs() fails if a count does not fit. The database is full long before this.
constexpr uint64_t kMostInodes = INT32_MAX;

void reply_status(fuse_req_t request, const Status& status) {
  const fuse_entry_param entry = entry_of(mount_of(request), status);
  fuse_reply_attr(request, &entry.attr, entry.attr_timeout);
}

void hold_if_ahead(Mount& mount, InodeId inode) {
  store::Store& store = mount.filesystem.store();
  if (store.is_ahead(inode)) mount.loop->wait_for_requests([&] { store.in_turn(inode, [] {}); });
}

void reply_extended_status(fuse_req_t request, const Status& status) {
  const fuse_entry_param entry = entry_of(mount_of(request), status);
  std::optional<timespec> born;
  if (const auto& time = status.inode.born) born = timespec{time->seconds, time->nanoseconds};
  const Bytes reply = statx_reply(entry.attr, born, static_cast<uint64_t>(entry.attr_timeout));
  fuse_reply_buf(request, as_text(reply).data(), reply.size());
}

void on_getattr(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  const auto reply = RequestLoop::current_request().is_statx ? reply_extended_status : reply_status;
  serve(request, node, [&](Filesystem& filesystem) {
    Mount& mount = mount_of(request);
    // A write() asks this first, with its handle, when the status is stale. It is the one way to
    // stop a program that would fill the kernel's cache for ever and never close the file.
    if (info != nullptr && info->fh != O_RDONLY) {
      hold_if_ahead(mount, file_of(node).inode);
      const int code = mount.refused_writes.before_write(file_of(node), is_write_only(*info));
      if (code != 0) throw Error::refused(code);
    }
    if (info == nullptr) require_current_inode(mount, file_of(node));
    reply(request, filesystem.browser().status(file_of(node)));
  });
}

StatusChange change_of(const struct stat& facts, int fields) {
  const auto has = [&](int field) { return (fields & field) != 0; };
  const auto time = [&](const timespec& given, int now_field) {
    return has(now_field) ? store::Timestamp::now()
                          : store::Timestamp{given.tv_sec, static_cast<uint32_t>(given.tv_nsec)};
  };
  StatusChange change;
  if (has(FUSE_SET_ATTR_MODE)) change.permissions = facts.st_mode;
  if (has(FUSE_SET_ATTR_UID)) change.uid = facts.st_uid;
  if (has(FUSE_SET_ATTR_GID)) change.gid = facts.st_gid;
  if (has(FUSE_SET_ATTR_SIZE)) change.size = facts.st_size;
  if (has(FUSE_SET_ATTR_ATIME)) change.accessed = time(facts.st_atim, FUSE_SET_ATTR_ATIME_NOW);
  if (has(FUSE_SET_ATTR_MTIME)) change.modified = time(facts.st_mtim, FUSE_SET_ATTR_MTIME_NOW);
  if (has(FUSE_SET_ATTR_CTIME)) change.changed = time(facts.st_ctim, 0);
  change.is_touch = has(FUSE_SET_ATTR_ATIME_NOW);
  return change;
}

// The kernel flags a truncation or change of owner that must clear the set-ID bits. Before a write,
// fallocate() or copy it sends a change of nothing. So it does for chown(-1, -1), but with the
// ctime if the file is regular, and for that call it checks no permission.
void drop_privileges_if_due(fuse_req_t request, Filesystem& filesystem, FileId file, int fields) {
  const bool is_flagged = (fields & FUSE_SET_ATTR_KILL_SUID) != 0;
  const bool is_bare = (fields & ~FUSE_SET_ATTR_CTIME) == 0;
  if (!mount_of(request).drops_privileges || !(is_flagged || is_bare)) return;
  const Caller caller = caller_of(request);
  if (is_bare && caller.uid != 0) {
    const store::Inode inode = filesystem.browser().status(file).inode;
    const bool is_chown = fields != 0 || !inode.is_regular();
    if (is_chown && caller.uid != inode.uid && privilege_bits(inode, caller) != 0) {
      throw Error::refused(EPERM);
    }
  }
  filesystem.attributes().drop_privileges(file, caller);
}

void on_setattr(fuse_req_t request, fuse_ino_t node, struct stat* facts, int fields,
                fuse_file_info* /*info*/) {
  serve(request, node, [&](Filesystem& filesystem) {
    RefusedWrites& refused_writes = mount_of(request).refused_writes;
    if (refused_writes.is_shrinker(file_of(node), fuse_req_ctx(request)->pid)) {
      return reply_status(request, filesystem.browser().status(file_of(node)));
    }
    drop_privileges_if_due(request, filesystem, file_of(node), fields);
    const StatusChange change = change_of(*facts, fields);
    const Status status = filesystem.attributes().change(file_of(node), change);
    if (change.size) refused_writes.note_resize(status.id.inode);
    reply_status(request, status);
  });
}

// A size of 0 asks for the size alone.
void reply_sized(fuse_req_t request, std::string_view value, size_t size) {
  if (size == 0) {
    fuse_reply_xattr(request, value.size());
  } else if (value.size() > size) {
    fuse_reply_err(request, ERANGE);
  } else {
    fuse_reply_buf(request, value.data(), value.size());
  }
}

void on_getxattr(fuse_req_t request, fuse_ino_t node, const char* name, size_t size) {
  serve(request, node, [&](Filesystem& filesystem) {
    if (const auto value = filesystem.attributes().get(file_of(node), name)) {
      reply_sized(request, as_text(*value), size);
    } else {
      fuse_reply_err(request, ENODATA);
    }
  });
}

void on_listxattr(fuse_req_t request, fuse_ino_t node, size_t size) {
  serve(request, node, [&](Filesystem& filesystem) {
    std::string names;
    for (const std::string& name : filesystem.attributes().list(file_of(node))) {
      if (fuse_req_ctx(request)->uid == 0 || !name.starts_with("trusted.")) names += name + '\0';
    }
    reply_sized(request, names, size);
  });
}

void on_setxattr(fuse_req_t request, fuse_ino_t node, const char* name, const char* value,
                 size_t size, int flags) {
  serve_plain(request, node, [&](Filesystem& filesystem) {
    filesystem.attributes().set(file_of(node), name, as_bytes({value, size}), flags,
                                caller_of(request));
  });
}

void on_removexattr(fuse_req_t request, fuse_ino_t node, const char* name) {
  serve_plain(request, node,
              [&](Filesystem& filesystem) { filesystem.attributes().remove(file_of(node), name); });
}

void on_statfs(fuse_req_t request, fuse_ino_t node) {
  serve(request, node, [&](Filesystem& filesystem) {
    store::Store& store = filesystem.store();
    const store::Totals totals = store.totals();
    struct statvfs facts {};
    facts.f_bsize = facts.f_frsize = kPageBytes;
    facts.f_bfree = facts.f_bavail = store.free_bytes() / kPageBytes;
    const uint64_t used = divide_up(totals.stored_bytes + totals.buffered_bytes, kPageBytes);
    facts.f_blocks = facts.f_bfree + used;
    if (const uint64_t cap = store.options().max_size_bytes / kPageBytes) {
      facts.f_blocks = cap;
      facts.f_bfree = cap - std::min(cap, used);
      facts.f_bavail = std::min(facts.f_bavail, facts.f_bfree);
    }
    facts.f_ffree = facts.f_favail =
        std::min(totals.unused_inodes, kMostInodes - std::min(totals.inodes, kMostInodes));
    facts.f_files = facts.f_ffree + totals.inodes;
    facts.f_namemax = store::kMaxNameBytes;
    fuse_reply_statfs(request, &facts);
  });
}

}  // namespace

void add_attribute_handlers(fuse_lowlevel_ops& handlers) {
  handlers.getattr = on_getattr;
  handlers.setattr = on_setattr;
  handlers.getxattr = on_getxattr;
  handlers.listxattr = on_listxattr;
  handlers.setxattr = on_setxattr;
  handlers.removexattr = on_removexattr;
  handlers.statfs = on_statfs;
}

}  // namespace dictfs::fs::fuse
