// Requests about names and directories.
#include <cerrno>
#include <cstdio>
#include <string>
#include <vector>

#include "fs/fuse/request.h"
#include "fs/fuse/request_loop.h"

namespace dictfs::fs::fuse {
namespace {

void reply_entry(fuse_req_t request, Filesystem& filesystem, const Status& status) {
  const fuse_entry_param entry = entry_of(mount_of(request), status);
  hold_entry(mount_of(request), entry);
  if (fuse_reply_entry(request, &entry) != 0) filesystem.holds().release(status.id);
}

void on_lookup(fuse_req_t request, fuse_ino_t parent, const char* name) {
  serve(request, parent, [&](Filesystem& filesystem) {
    if (const auto status = filesystem.browser().look_up(file_of(parent), name)) {
      reply_entry(request, filesystem, *status);
      return;
    }
    const fuse_entry_param absent{.ino = 0, .entry_timeout = kCacheSeconds};
    fuse_reply_entry(request, &absent);
  });
}

void on_forget_multi(fuse_req_t request, size_t count, fuse_forget_data* forgets) {
  for (const fuse_forget_data& forget : std::span(forgets, count)) {
    try {
      mount_of(request).filesystem.holds().release(file_of(forget.ino), forget.nlookup);
    } catch (const std::exception&) {
      errno_of_current_exception(forget.ino);
    }
  }
  fuse_reply_none(request);
}

void on_forget(fuse_req_t request, fuse_ino_t node, uint64_t lookups) {
  fuse_forget_data forget{node, lookups};
  on_forget_multi(request, 1, &forget);
}

void make_node(fuse_req_t request, fuse_ino_t parent, const char* name,
               const Names::NewNode& node) {
  serve(request, parent, [&](Filesystem& filesystem) {
    reply_entry(request, filesystem,
                filesystem.names().create(file_of(parent), name, node, caller_of(request)));
  });
}

void on_mknod(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode, dev_t device) {
  make_node(request, parent, name, {mode, device});
}

void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode) {
  make_node(request, parent, name, {S_IFDIR | mode});
}

void on_symlink(fuse_req_t request, const char* target, fuse_ino_t parent, const char* name) {
  make_node(request, parent, name, {.mode = S_IFLNK | ACCESSPERMS, .link_target = target});
}

void on_create(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
               fuse_file_info* info) {
  serve(request, parent, [&](Filesystem& filesystem) {
    const bool is_unnamed = RequestLoop::current_request().is_unnamed_create;
    const Status status =
        is_unnamed ? filesystem.names().create_unnamed(file_of(parent), mode, caller_of(request))
                   : filesystem.names().create(file_of(parent), name, {mode}, caller_of(request));
    filesystem.holds().open(status.id, is_writing(*info));
    if (is_unnamed) filesystem.holds().release(status.id);
    describe_open_file(*info);
    const fuse_entry_param entry = entry_of(mount_of(request), status);
    hold_entry(mount_of(request), entry);
    if (fuse_reply_create(request, &entry, info) == 0) return;
    filesystem.holds().close(status.id, is_writing(*info));
    filesystem.holds().release(status.id);
  });
}

void on_link(fuse_req_t request, fuse_ino_t node, fuse_ino_t parent, const char* name) {
  serve(request, node, [&](Filesystem& filesystem) {
    reply_entry(request, filesystem, filesystem.names().link(file_of(node), file_of(parent), name));
  });
}

void on_unlink(fuse_req_t request, fuse_ino_t parent, const char* name) {
  serve_plain(request, parent,
              [&](Filesystem& filesystem) { filesystem.names().unlink(file_of(parent), name); });
}

void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char* name) {
  serve_plain(request, parent, [&](Filesystem& filesystem) {
    filesystem.names().remove_directory(file_of(parent), name);
  });
}

// A file that replaces another must bring its content, also if it has not been closed yet. POSIX
// does not ask for that, so a mount that is too busy for it renames all the same.
void bring_content(Mount& mount, FileId directory, const char* name, FileId replaced_directory,
                   const char* replaced_name) {
  Filesystem& filesystem = mount.filesystem;
  const auto moved = filesystem.browser().look_up(directory, name);
  if (moved && filesystem.holds().has_writers(moved->id) &&
      filesystem.browser().look_up(replaced_directory, replaced_name)) {
    mount.kernel_cache.write_back(moved->id, 0, UINT64_MAX);
  }
}

void on_rename(fuse_req_t request, fuse_ino_t parent, const char* name, fuse_ino_t new_parent,
               const char* new_name, unsigned flags) {
  serve_plain(request, parent, [&](Filesystem& filesystem) {
    bring_content(mount_of(request), file_of(parent), name, file_of(new_parent), new_name);
    if ((flags & RENAME_EXCHANGE) != 0) {
      bring_content(mount_of(request), file_of(new_parent), new_name, file_of(parent), name);
    }
    filesystem.names().rename(file_of(parent), name, file_of(new_parent), new_name, flags,
                              caller_of(request));
  });
}

void on_readlink(fuse_req_t request, fuse_ino_t node) {
  serve(request, node, [&](Filesystem& filesystem) {
    fuse_reply_readlink(request,
                        filesystem.browser().status(file_of(node)).inode.link_target.c_str());
  });
}

void on_opendir(fuse_req_t request, fuse_ino_t /*node*/, fuse_file_info* info) {
  // Listings need no state, and this answer stops the kernel from asking again.
  if (mount_of(request).lists_without_opening) {
    fuse_reply_err(request, ENOSYS);
  } else {
    fuse_reply_open(request, info);
  }
}

void list(fuse_req_t request, fuse_ino_t node, size_t size, off_t cookie, bool with_status) {
  serve(request, node, [&](Filesystem& filesystem) {
    std::vector<char> reply(size);
    size_t used = 0;
    std::vector<fuse_entry_param> held;
    filesystem.browser().list(file_of(node), cookie, with_status, [&](const Browser::Item& item) {
      fuse_entry_param entry =
          item.status ? entry_of(mount_of(request), *item.status) : fuse_entry_param{};
      entry.attr.st_ino = item.id.bits();
      entry.attr.st_mode |= item.type;
      const std::string name(item.name);
      const auto next = static_cast<off_t>(item.cookie);
      char* room = reply.data() + used;
      const size_t length =
          with_status
              ? fuse_add_direntry_plus(request, room, size - used, name.c_str(), &entry, next)
              : fuse_add_direntry(request, room, size - used, name.c_str(), &entry.attr, next);
      if (length > size - used) return false;
      used += length;
      if (item.status) held.push_back(entry);
      return true;
    });
    for (const fuse_entry_param& entry : held) hold_entry(mount_of(request), entry);
    if (fuse_reply_buf(request, reply.data(), used) == 0) return;
    for (const fuse_entry_param& entry : held) filesystem.holds().release(file_of(entry.ino));
  });
}

}  // namespace

void add_name_handlers(fuse_lowlevel_ops& handlers) {
  handlers.lookup = on_lookup;
  handlers.forget = on_forget;
  handlers.forget_multi = on_forget_multi;
  handlers.mknod = on_mknod;
  handlers.mkdir = on_mkdir;
  handlers.symlink = on_symlink;
  handlers.create = on_create;
  handlers.link = on_link;
  handlers.unlink = on_unlink;
  handlers.rmdir = on_rmdir;
  handlers.rename = on_rename;
  handlers.readlink = on_readlink;
  handlers.opendir = on_opendir;
  handlers.readdir = [](fuse_req_t request, fuse_ino_t node, size_t size, off_t cookie,
                        fuse_file_info*) { list(request, node, size, cookie, false); };
  handlers.readdirplus = [](fuse_req_t request, fuse_ino_t node, size_t size, off_t cookie,
                            fuse_file_info*) { list(request, node, size, cookie, true); };
}

}  // namespace dictfs::fs::fuse
