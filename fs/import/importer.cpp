#include "fs/import/importer.h"

#include <algorithm>
#include <cerrno>
#include <climits>
#include <optional>
#include <unordered_map>

#include "base/log.h"
#include "base/text.h"
#include "fs/filesystem.h"
#include "fs/flags.h"
#include "store/common/page.h"
#include "store/host/directory.h"
#include "store/tree/unfinished.h"

namespace dictfs::fs {
namespace {

using store::Edit;
using store::Growth;
using store::Inode;
using store::Timestamp;
using Kind = TreeItem::Kind;

Error exists_error() {
  return Error::refused(EEXIST, "another file has that name in the store, and is left as it is");
}

// An inode that somebody else may have deleted.
Inode linked_inode(Edit& edit, InodeId id) {
  auto inode = edit.tree().find_inode(id);
  if (inode && inode->links > 0) return std::move(*inode);
  throw Error::refused(ENOENT, "its folder or its other name was deleted meanwhile");
}

void take_status(Inode& inode, const Inode& from) {
  inode.mode = from.mode & (S_IFMT | ALLPERMS);
  inode.uid = from.uid;
  inode.gid = from.gid;
  inode.accessed = from.accessed;
  inode.modified = from.modified;
  inode.changed = Timestamp::now();
}

class Importer {
 public:
  Importer(Filesystem& filesystem, std::string_view path)
      : filesystem_(filesystem), store_(filesystem.store()), top_path_(path) {}
  Importer(const Importer&) = delete;
  Importer& operator=(const Importer&) = delete;
  ~Importer() {
    try {
      drop_pending();
    } catch (const Error& error) {
      log_warning("cannot free an unfinished file until the next mount: {}", error.what());
    }
  }

  void take(const TreeItem& item) {
    const bool is_named =
        item.kind == Kind::folder || item.kind == Kind::file || item.kind == Kind::link;
    ByteReader::require(!is_complete_ && (!levels_.empty() || item.kind == Kind::folder) &&
                            (!pending_ || (!is_named && item.kind != Kind::folder_end)),
                        "the files to import are out of order");
    if (levels_.empty()) return open_top(item);
    if (is_named) path_.replace(levels_.back().path_length, std::string::npos, "/") += item.name;
    if (item.kind == Kind::folder_end) {
      levels_.pop_back();
      is_complete_ = levels_.empty();
      return;
    }
    Level inner;
    if (levels_.back().id != InodeId::none) noting_refusal([&] { inner = carry_out(item); });
    inner.path_length = path_.size();
    if (item.kind == Kind::folder) levels_.push_back(inner);
  }

  ImportReport finish() {
    ByteReader::require(is_complete_, "the files to import end early");
    // What finds no room in a segment is safe in the journal.
    if (!store::fits([&] { store_.flush(); })) store_.sync();
    return std::move(report_);
  }

 private:
  struct Level {
    InodeId id = InodeId::none;  // None for a folder that is left out.
    bool is_ours = false;        // It stands for the source's, so its time and flags stay as set.
    size_t path_length = 0;
  };
  // The file that content goes to; or, if one has that name already, is compared with.
  struct Pending {
    InodeId id = InodeId::none;
    std::string name;
    Inode status;
    uint64_t number = 0;
    bool is_new = false;
    uint64_t compared_bytes = 0;
  };

  void noting_refusal(FunctionRef<void()> work) {
    try {
      work();
    } catch (const Error& error) {
      const bool concerns_all = error.kind() != Error::Kind::refused || error.is_out_of_space() ||
                                error.code() == EBUSY || !store_.writable();
      if (concerns_all) throw error.within(path_);
      report_.problems.push_back({path_, error.what()});
      drop_pending();
    }
  }

  Level carry_out(const TreeItem& item) {
    if (item.kind == Kind::folder) return open_folder(levels_.back(), item.name, item);
    if (item.kind == Kind::file) begin_file(item);
    if (item.kind == Kind::link) add_link(item);
    if (item.kind == Kind::content && pending_) add_content(*pending_, item.number, item.bytes);
    if (item.kind == Kind::file_end && pending_) end_file(*pending_);
    if (item.kind == Kind::file_failed) drop_pending();
    return {};
  }

  void open_top(const TreeItem& top) {
    TreeItem plain{Kind::folder, "", top.inode};
    plain.inode.mode = S_IFDIR | 0755;
    plain.inode.flags = 0;
    plain.inode.modified = plain.inode.accessed = Timestamp::now();
    const std::vector<std::string_view> names = split(top_path_, '/');
    Level level{InodeId::root};
    for (const std::string_view& name : names) {
      try {
        level = open_folder({level.id}, name, &name == &names.back() ? top : plain);
      } catch (const Error& error) {
        throw error.within(top_path_);
      }
    }
    if (!level.is_ours) level.is_ours = adopt(level.id, top);
    levels_.push_back(level);
  }

  // An empty folder without attributes becomes like the source's top. It keeps its settings.
  bool adopt(InodeId id, const TreeItem& top) {
    const Inode found = filesystem_.browser().status({id}).inode;
    if (found.size > 0 || found.attribute_count > 0 || found.flags != 0) {
      return found.modified == top.inode.modified;
    }
    set_attributes(id, top);
    store_.change(Growth::none(), [&](Edit& edit) {
      Inode inode = linked_inode(edit, id);
      take_status(inode, top.inode);
      inode.flags = top.inode.flags & kKnownFlags;
      edit.put_inode(id, inode);
    });
    filesystem_.tell_observer([&](CacheObserver& cache) { cache.status_changed({id}); });
    return true;
  }

  std::optional<Status> look_up(const Level& folder, std::string_view name) {
    if (!store::is_valid_name(name)) throw Error::refused(EINVAL, "a store cannot hold that name");
    if (folder.id == InodeId::root && name == kSnapshotsName) {
      throw Error::refused(EROFS, "that name is taken by the snapshots, which are read-only");
    }
    return filesystem_.browser().look_up({folder.id}, name);
  }

  Level open_folder(const Level& parent, std::string_view name, const TreeItem& item) {
    ByteReader::require(item.inode.is_directory(), "a folder to import is none");
    if (const auto found = look_up(parent, name)) {
      if (!found->inode.is_directory()) throw exists_error();
      return {found->id.inode, found->inode.modified == item.inode.modified};
    }
    const Pending& folder = make_unnamed(parent, name, item);
    const InodeId id = folder.id;
    give_name(parent, folder);
    return {id, true};
  }

  void begin_file(const TreeItem& item) {
    const Inode& wanted = item.inode;
    ByteReader::require(!wanted.is_directory() && wanted.link_target.size() < PATH_MAX,
                        "a file to import is malformed");
    const auto found = look_up(levels_.back(), item.name);
    if (!found) {
      make_unnamed(levels_.back(), item.name, item);
      return;
    }
    const Inode& there = found->inode;
    if ((there.mode & S_IFMT) != (wanted.mode & S_IFMT) || there.modified != wanted.modified ||
        there.link_target != wanted.link_target || there.device != wanted.device ||
        (there.is_regular() && there.size != wanted.size)) {
      throw exists_error();
    }
    filesystem_.holds().retain(found->id);
    pending_ = {found->id.inode, std::string(item.name), wanted, item.number};
  }

  const Pending& make_unnamed(const Level& parent, std::string_view name, const TreeItem& item) {
    Inode inode{.size = item.inode.link_target.size(),
                .device = item.inode.device,
                .parent = parent.id,
                .link_target = item.inode.link_target,
                .born = Timestamp::now(),
                .flags = store::kUnfinishedFlag};
    take_status(inode, item.inode);
    if (inode.is_regular()) inode.guessed_type = codecs::guess_type_from_name(name);
    const InodeId id = store_.change(Growth::by(inode.size), [&](Edit& edit) {
      const InodeId made = edit.allocate_inode();
      edit.put_inode(made, inode);
      edit.set_row(store::orphan_key(made), Bytes());
      return made;
    });
    const Pending& made =
        pending_.emplace(Pending{id, std::string(name), item.inode, item.number, true});
    set_attributes(id, item);
    return made;
  }

  void set_attributes(InodeId id, const TreeItem& item) {
    for (const auto& [name, value] : item.attributes) {
      try {
        filesystem_.attributes().set({id}, name, value, 0, {});
      } catch (const Error& error) {
        if (error.kind() != Error::Kind::refused || error.is_out_of_space()) throw;
        report_.problems.push_back({path_.empty() ? "/" : path_,
                                    error.within("cannot keep its attribute " + name).what()});
      }
    }
  }

  void add_content(Pending& file, uint64_t offset, ByteView bytes) {
    ByteReader::require(file.status.is_regular() && offset <= file.status.size &&
                            bytes.size() <= file.status.size - offset,
                        "the content to import is malformed");
    if (file.is_new) return store_.write(file.id, offset, bytes, store::Times::keep);
    require_zeros_up_to(file, offset);
    Bytes there(bytes.size());
    there.resize(store_.read({file.id}, offset, there));
    if (as_text(there) != as_text(bytes)) throw exists_error();
    file.compared_bytes = offset + bytes.size();
  }

  void require_zeros_up_to(const Pending& file, uint64_t end) {
    Bytes page(kPageBytes);
    for (uint64_t at = file.compared_bytes; at < end; at += kPageBytes) {
      at = store_.find({file.id}, store::Content::data, at, end);
      page.resize(std::min<uint64_t>(kPageBytes, end - at));
      page.resize(store_.read({file.id}, at, page));
      if (!store::without_trailing_zeros(page).empty()) throw exists_error();
    }
  }

  void end_file(const Pending& file) {
    const InodeId id = file.id;
    const uint64_t number = file.number;
    if (file.is_new) {
      give_name(levels_.back(), file);
    } else {
      if (file.status.is_regular()) require_zeros_up_to(file, file.status.size);
      ++report_.unchanged;
      drop_pending();
    }
    if (number != 0) linked_[number] = id;
  }

  void give_name(const Level& folder, const Pending& file) {
    const uint64_t size = file.status.is_regular() ? file.status.size : 0;
    attach(folder, file.name, [&](Edit& edit) {
      Inode inode = edit.tree().inode(file.id);
      inode.size = std::max(inode.size, size);
      inode.links = inode.is_directory() ? 1 : 0;
      inode.flags = file.status.flags & kKnownFlags;
      edit.set_row(store::orphan_key(file.id), std::nullopt);
      return Status{{file.id}, std::move(inode)};
    });
    report_.bytes += size;
    pending_.reset();
  }

  void add_link(const TreeItem& item) {
    const auto first = linked_.find(item.number);
    if (first == linked_.end()) {
      throw Error::refused(ENOENT, "it is a hard link to a file that was not imported");
    }
    const FileId file{first->second};
    if (const auto found = look_up(levels_.back(), item.name)) {
      if (found->id != file) throw exists_error();
      ++report_.unchanged;
      return;
    }
    attach(levels_.back(), item.name, [&](Edit& edit) {
      return Status{file, linked_inode(edit, file.inode)};
    });
    filesystem_.tell_observer([&](CacheObserver& cache) { cache.status_changed(file); });
  }

  void attach(const Level& folder, std::string_view name, FunctionRef<Status(Edit&)> child) {
    store_.change(Growth::by(), [&](Edit& edit) {
      Inode parent = linked_inode(edit, folder.id);
      if (!folder.is_ours) require_none_of(kImmutable, parent);
      if (edit.tree().find_entry(folder.id, name)) throw exists_error();
      Status file = child(edit);
      edit.put_entry(folder.id, {std::string(name), file.id.inode, file.inode.mode & S_IFMT});
      ++file.inode.links;
      edit.put_inode(file.id.inode, file.inode);
      ++parent.size;
      parent.links += file.inode.is_directory() ? 1 : 0;
      parent.changed = Timestamp::now();
      if (!folder.is_ours) parent.modified = parent.changed;
      edit.put_inode(folder.id, parent);
    });
    ++report_.entries;
    filesystem_.tell_observer([&](CacheObserver& cache) { cache.name_changed({folder.id}, name); });
  }

  void drop_pending() {
    const std::optional<Pending> file = std::exchange(pending_, std::nullopt);
    if (file) file->is_new ? store_.erase(file->id) : filesystem_.holds().release({file->id});
  }

  Filesystem& filesystem_;
  store::Store& store_;
  const std::string top_path_;
  ImportReport report_;
  std::vector<Level> levels_;
  std::string path_;  // Of the file at hand.
  std::optional<Pending> pending_;
  std::unordered_map<uint64_t, InodeId> linked_;
  bool is_complete_ = false;
};

}  // namespace

ImportReport import_tree(Filesystem& filesystem, std::string_view path,
                         FunctionRef<void(const TreeSink&)> feed) {
  filesystem.store().require_writable();
  Importer importer(filesystem, path);
  feed([&](const TreeItem& item) { importer.take(item); });
  return importer.finish();
}

}  // namespace dictfs::fs
