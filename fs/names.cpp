#include "fs/names.h"

#include <cerrno>
#include <climits>
#include <cstdio>
#include <map>

#include "fs/acl.h"
#include "fs/browser.h"
#include "fs/flags.h"

namespace dictfs::fs {
namespace {

using store::Edit;
using store::Entry;
using store::Growth;
using store::Inode;
using store::Timestamp;

void require(bool condition, int otherwise) {
  if (!condition) throw Error::refused(otherwise);
}

// The place of a name that may be changed.
struct Place {
  Place(FileId in_directory, std::string_view its_name)
      : directory(changeable(in_directory)), name(its_name) {
    require_short_name(name);
    require(store::is_valid_name(name), EINVAL);
    if (in_directory == kRoot && name == kSnapshotsName) changeable(kSnapshotsFolder);
  }

  InodeId directory;
  std::string_view name;
};

// One change to the names, which keeps link counts, entry counts and times in step.
class NameEdit {
 public:
  explicit NameEdit(Edit& edit) : edit_(edit) {}

  Edit& edit() { return edit_; }
  Timestamp now() const { return now_; }

  // Every inode that is asked for is written back by put_inodes().
  Inode& inode(InodeId id) {
    const auto found = inodes_.find(id);
    return found != inodes_.end() ? found->second : inodes_[id] = edit_.tree().inode(id);
  }
  InodeId add_inode(Inode node) {
    const InodeId id = edit_.allocate_inode();
    inodes_[id] = std::move(node);
    return id;
  }

  std::optional<Entry> find(const Place& place) {
    const Inode& directory = inode(place.directory);
    require(directory.is_directory(), ENOTDIR);
    require(directory.links > 0, ENOENT);
    return edit_.tree().find_entry(place.directory, place.name);
  }

  // A directory's own "." counts as a link from the moment it is made.
  void attach(const Place& place, InodeId id) {
    Inode& directory = inode(place.directory);
    Inode& child = inode(id);
    require_none_of(kImmutable, directory);
    require_none_of(kProtectingFlags, child);
    require(child.links < UINT32_MAX && directory.links < UINT32_MAX, EMLINK);
    edit_.put_entry(place.directory, {std::string(place.name), id, child.mode & S_IFMT});
    ++directory.size;
    directory.links += child.is_directory() ? 1 : 0;
    directory.touch(now_);
    ++child.links;
    child.changed = now_;
  }

  void detach(const Place& place, InodeId id) {
    Inode& directory = inode(place.directory);
    Inode& child = inode(id);
    require_none_of(kProtectingFlags, directory);
    require_none_of(kProtectingFlags, child);
    edit_.erase_entry(place.directory, place.name);
    --directory.size;
    directory.links -= child.is_directory() ? 1 : 0;
    directory.touch(now_);
    --child.links;
    child.changed = now_;
  }

  // Detaches for good. True if that was the last name.
  bool remove(const Place& place, InodeId id, bool expect_directory) {
    Inode& child = inode(id);
    // As in the kernel's own filesystems, this error goes before those about the file.
    require_none_of(kProtectingFlags, inode(place.directory));
    require_none_of(kProtectingFlags, child);
    require(child.is_directory() == expect_directory, expect_directory ? ENOTDIR : EISDIR);
    require(!child.is_directory() || child.size == 0, ENOTEMPTY);
    detach(place, id);
    if (child.is_directory()) child.links = 0;
    if (child.links == 0) edit_.set_row(store::orphan_key(id), Bytes());
    return child.links == 0;
  }

  void move_in(const Place& place, InodeId id) {
    if (inode(id).is_directory()) {
      for (InodeId above = place.directory; above != InodeId::root;
           above = edit_.tree().inode(above).parent) {
        require(above != id, EINVAL);
      }
    }
    attach(place, id);
    inode(id).parent = place.directory;
  }

  void put_inodes() {
    for (const auto& [id, node] : inodes_) edit_.put_inode(id, node);
  }

 private:
  Edit& edit_;
  const Timestamp now_ = Timestamp::now();
  std::map<InodeId, Inode> inodes_;
};

void inherit_permissions(NameEdit& change, InodeId directory, InodeId id, const Caller& caller) {
  const Inode& parent = change.inode(directory);
  Inode& node = change.inode(id);
  if ((parent.mode & S_ISGID) != 0) {
    node.gid = parent.gid;
    if (node.is_directory()) node.mode |= S_ISGID;
  }
  if (S_ISLNK(node.mode)) return;
  const auto inherited = parent.attribute_count == 0
                             ? std::nullopt
                             : change.edit().tree().find_attribute(directory, kDefaultAclName);
  if (!inherited) {
    node.mode &= ~(caller.umask & ACCESSPERMS);
    return;
  }
  Acl acl = Acl::parse(inherited->value);
  node.mode &= acl.permission_bits() | ~ACCESSPERMS;
  acl.set_permission_bits(node.mode);
  if (!acl.is_trivial()) {
    change.edit().put_attribute(id, {std::string(kAccessAclName), acl.encode()});
    ++node.attribute_count;
  }
  if (node.is_directory()) {
    change.edit().put_attribute(id, *inherited);
    ++node.attribute_count;
  }
}

// It has no name yet. `name` only hints at the type of its content.
InodeId add_node(NameEdit& change, InodeId directory, std::string_view name,
                 const Names::NewNode& node, const Caller& caller) {
  const InodeId id = change.add_inode({
      .mode = node.mode & (S_IFMT | ALLPERMS),
      .uid = caller.uid,
      .gid = caller.gid,
      .links = S_ISDIR(node.mode) ? 1U : 0U,
      .size = node.link_target.size(),
      .device = node.device,
      .accessed = change.now(),
      .modified = change.now(),
      .changed = change.now(),
      .parent = directory,
      .guessed_type =
          S_ISREG(node.mode) ? codecs::guess_type_from_name(name) : codecs::DataType::unknown,
      .link_target = std::string(node.link_target),
      .born = change.now(),
      .flags = S_ISREG(node.mode) || S_ISDIR(node.mode)
                   ? change.inode(directory).flags & kInheritedFlags
                   : 0,
  });
  inherit_permissions(change, directory, id, caller);
  return id;
}

}  // namespace

Status Names::create(FileId directory, std::string_view name, const NewNode& node,
                     const Caller& caller) {
  const Place place(directory, name);
  require(node.link_target.size() < PATH_MAX, ENAMETOOLONG);
  return store_.change(Growth::by(), [&](Edit& edit) {
    NameEdit change(edit);
    require(!change.find(place), EEXIST);
    const InodeId id = add_node(change, place.directory, name, node, caller);
    change.attach(place, id);
    change.put_inodes();
    return Status{{id}, change.inode(id)};
  });
}

Status Names::create_unnamed(FileId directory, uint32_t permissions, const Caller& caller) {
  const InodeId parent = changeable(directory);
  Status status = store_.change(Growth::by(), [&](Edit& edit) {
    NameEdit change(edit);
    require(change.inode(parent).is_directory(), ENOTDIR);
    require_none_of(kImmutable, change.inode(parent));
    const InodeId id = add_node(change, parent, "", {S_IFREG | (permissions & ALLPERMS)}, caller);
    edit.set_row(store::orphan_key(id), Bytes());
    change.put_inodes();
    return Status{{id}, change.inode(id)};
  });
  holds_.retain_unnamed(status.id.inode);
  return status;
}

Status Names::link(FileId file, FileId directory, std::string_view name) {
  const Place place(directory, name);
  require(file.is_live(), EXDEV);
  const bool is_unnamed = holds_.is_unnamed(file.inode);
  Status status = store_.change(Growth::by(), [&](Edit& edit) {
    NameEdit change(edit);
    require(!change.find(place), EEXIST);
    Inode& inode = change.inode(file.inode);
    require(!inode.is_directory(), EPERM);
    if (inode.links == 0) {
      require(is_unnamed, ENOENT);
      edit.set_row(store::orphan_key(file.inode), std::nullopt);
      inode.parent = place.directory;
      inode.guessed_type = codecs::guess_type_from_name(name);
    }
    change.attach(place, file.inode);
    change.put_inodes();
    return Status{file, inode, store_.buffered_bytes(edit.transaction(), file)};
  });
  if (is_unnamed) holds_.note_named(file.inode);
  return status;
}

void Names::unlink(FileId directory, std::string_view name) {
  remove(directory, name, false);
}

void Names::remove_directory(FileId directory, std::string_view name) {
  remove(directory, name, true);
}

void Names::remove(FileId directory, std::string_view name, bool expect_directory) {
  const Place place(directory, name);
  std::optional<InodeId> orphan;
  store_.change(Growth::none(), [&](Edit& edit) {
    NameEdit change(edit);
    const auto entry = change.find(place);
    if (!entry) throw Error::refused(ENOENT);
    if (change.remove(place, entry->inode, expect_directory)) orphan = entry->inode;
    change.put_inodes();
  });
  if (orphan) holds_.orphan(*orphan);
}

void Names::rename(FileId from_directory, std::string_view from_name, FileId to_directory,
                   std::string_view to_name, unsigned flags, const Caller& caller) {
  require((flags & ~(RENAME_NOREPLACE | RENAME_WHITEOUT)) == 0 || flags == RENAME_EXCHANGE, EINVAL);
  const bool leaves_whiteout = (flags & RENAME_WHITEOUT) != 0;
  const Place from(from_directory, from_name);
  const Place to(to_directory, to_name);
  std::optional<InodeId> orphan;
  store_.change(leaves_whiteout ? Growth::by() : Growth::none(), [&](Edit& edit) {
    NameEdit change(edit);
    const auto moved = change.find(from);
    const auto other = change.find(to);
    if (!moved || (!other && flags == RENAME_EXCHANGE)) throw Error::refused(ENOENT);
    require(!other || (flags & RENAME_NOREPLACE) == 0, EEXIST);
    if (other && other->inode == moved->inode) return;
    if (other && flags == RENAME_EXCHANGE) {
      change.detach(to, other->inode);
    } else if (other && change.remove(to, other->inode, S_ISDIR(moved->type))) {
      orphan = other->inode;
    }
    change.detach(from, moved->inode);
    change.move_in(to, moved->inode);
    if (other && flags == RENAME_EXCHANGE) change.move_in(from, other->inode);
    // A whiteout is the character device 0:0, without permissions.
    if (leaves_whiteout)
      change.attach(from, add_node(change, from.directory, "", {S_IFCHR}, caller));
    change.put_inodes();
  });
  if (orphan) holds_.orphan(*orphan);
}

}  // namespace dictfs::fs
