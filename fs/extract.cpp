#include "fs/extract.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <map>
#include <unordered_map>
#include <unordered_set>

#include "base/text.h"
#include "fs/attributes.h"
#include "fs/extract_content.h"
#include "fs/extract_target.h"
#include "fs/flags.h"
#include "fs/node.h"
#include "store/check/offline_store.h"

namespace dictfs::fs {
namespace {

using store::ByteRange;
using store::Inode;
using store::KeyRange;
using store::MetadataReader;
using store::Problem;
using store::Row;
using store::Table;
using store::TreeView;

// A name to copy, with all that is under it or with the chosen children only.
struct Item {
  std::string name;
  FileId id;
  bool is_whole = true;
  std::vector<Item> chosen;
};

class Extractor {
 public:
  Extractor(store::OfflineStore& source, const ProgressCallback& progress)
      : source_(source), content_(source, progress) {
    for (const Problem& problem : source.report().problems) {
      if (!problem.is_loss) continue;
      if (problem.path.empty()) report_.unsaved.push_back(problem);
      known_losses_.emplace(problem.path, &problem);
    }
  }

  Item select(const std::vector<std::string>& paths) {
    // A live tree that is half restored stands for the snapshot that it is about to become.
    const auto shown =
        source_.view([](MetadataReader& reader) { return reader.superblock().restoring; });
    Item root{"", {InodeId::root, shown}, paths.empty()};
    for (const std::string& path : paths) {
      Item* item = &root;
      const std::string normal = (std::filesystem::path("/") / path).lexically_normal();
      for (const std::string_view name : split(normal, '/')) {
        auto child = std::ranges::find(item->chosen, name, &Item::name);
        if (child == item->chosen.end()) {
          const auto id = look_up(item->id, name, item == &root);
          if (!id)
            throw Error::refused(ENOENT, fmt::format("there is no \"{}\" in the store", path));
          child = item->chosen.insert(child, {std::string(name), *id, false});
        }
        item = &*child;
      }
      item->is_whole = true;
    }
    return root;
  }

  ExtractReport copy(Item root, TargetFolder top) {
    enter(std::move(root), std::move(top));
    const Descriptor disk(dup(levels_.front().folder.fd.get()));
    while (!levels_.empty()) {
      Level& level = levels_.back();
      path_.resize(level.path_length);
      if (level.waiting.empty()) {
        leave();
        continue;
      }
      Item item = std::move(level.waiting.back());
      level.waiting.pop_back();
      path_ += "/" + item.name;
      try_to_copy(std::move(item));
    }
    if (syncfs(disk.get()) != 0) throw Error::io(errno, "cannot sync the destination");
    report_.bytes = content_.copied_bytes();
    return std::move(report_);
  }

 private:
  // A folder that is being filled. Trees can be deeper than the call stack.
  struct Level {
    FileId id;
    TargetFolder folder;
    size_t path_length;
    std::vector<Item> waiting;
  };

  Inode inode_of(FileId id) {
    return source_.view([&](MetadataReader& reader) {
      if (id != kSnapshotsFolder) return TreeView(reader, id.snapshot).inode(id.inode);
      Inode folder = TreeView(reader).inode(InodeId::root);
      folder.settings = {};
      folder.flags = 0;
      return folder;
    });
  }

  std::vector<Item> children_of(FileId directory) {
    return source_.view([&](MetadataReader& reader) {
      std::vector<Item> children;
      if (directory == kSnapshotsFolder) {
        scan(reader, KeyRange::prefix(Table::snapshots), [&](const Row& row) {
          const auto info = store::SnapshotInfo::decode(row.value);
          const FileId top{InodeId::root, store::SnapshotId{row.key.parts[0]}};
          if (!info.is_temporary) children.push_back({info.name, top});
          return true;
        });
        return children;
      }
      TreeView tree(reader, directory.snapshot);
      scan(tree, KeyRange::prefix(Table::entries, directory.inode), [&](const Row& row) {
        store::Entry entry = store::Entry::decode(row.value);
        children.push_back({std::move(entry.name), {entry.inode, directory.snapshot}});
        return true;
      });
      return children;
    });
  }

  std::optional<FileId> look_up(FileId directory, std::string_view name, bool is_top) {
    if (is_top && name == kSnapshotsName) return kSnapshotsFolder;
    if (directory == kSnapshotsFolder) {
      const std::vector<Item> snapshots = children_of(directory);
      const auto found = std::ranges::find(snapshots, name, &Item::name);
      return found == snapshots.end() ? std::nullopt : std::optional(found->id);
    }
    const auto entry = source_.view([&](MetadataReader& reader) {
      return TreeView(reader, directory.snapshot).find_entry(directory.inode, name);
    });
    return entry ? std::optional(FileId{entry->inode, directory.snapshot}) : std::nullopt;
  }

  std::string shown_path() const { return path_.empty() ? "/" : path_; }

  void fail(std::string text, std::vector<ByteRange> lost = {}) {
    report_.unsaved.push_back(
        {Problem::Kind::data, std::move(text), true, {}, shown_path(), std::move(lost)});
  }

  void count_entry() {
    ++report_.entries;
    const auto [first, end] = known_losses_.equal_range(shown_path());
    for (auto loss = first; loss != end; ++loss) report_.unsaved.push_back(*loss->second);
    content_.report_progress();
  }

  void try_to_copy(Item item) {
    try {
      ByteReader::require(store::is_valid_name(item.name), "its name is invalid");
      const Inode inode = inode_of(item.id);
      if (!inode.is_directory()) return copy_node(item, inode);
      const bool is_first =
          item.id.inode == InodeId::root || entered_.insert(item.id.bits()).second;
      ByteReader::require(
          is_first && (item.id.inode != InodeId::root || levels_.back().id == kSnapshotsFolder),
          "it is a second name for a directory");
      TargetFolder folder = open_subfolder(levels_.back().folder, item.name);
      enter(std::move(item), std::move(folder));
    } catch (const Error& error) {
      const bool disk_failed = error.kind() == Error::Kind::io && error.code() == EIO;
      if (error.is_out_of_space() || disk_failed) throw error.within(path_);
      if (error.code() == ECANCELED) throw;
      fail(error.what());
    }
  }

  void enter(Item item, TargetFolder folder) {
    std::vector<Item> waiting = std::move(item.chosen);
    if (item.is_whole) {
      std::erase_if(waiting, [](const Item& child) { return child.id != kSnapshotsFolder; });
      std::ranges::move(children_of(item.id), std::back_inserter(waiting));
    }
    // In the order of their making, which is near the order of their pages in the segments.
    std::ranges::sort(waiting, std::greater(), [](const Item& child) { return child.id.bits(); });
    levels_.push_back({item.id, std::move(folder), path_.size(), std::move(waiting)});
    count_entry();
  }

  void count_flags(bool are_kept) { report_.flags_not_kept += are_kept ? 0 : 1; }

  void leave() {
    const Level& level = levels_.back();
    if (levels_.size() == 1) {
      for (const auto& [path, flags] : late_flags_)
        count_flags(add_flags(level.folder, path, flags));
    }
    if (level.folder.is_new) {
      const Inode inode = inode_of(level.id);
      copy_status(level.id, inode, level.folder.fd, "");
      count_flags(add_flags(level.folder.fd, inode.flags));
    }
    levels_.pop_back();
  }

  void copy_node(const Item& item, const Inode& inode) {
    const TargetFolder& parent = levels_.back().folder;
    if (const auto first = first_paths_.find(item.id.bits()); first != first_paths_.end()) {
      try {
        make_hard_link(levels_.front().folder, first->second, parent, item.name);
        return count_entry();
      } catch (const Error& error) {
        if (error.code() == EEXIST) throw;
        fail(fmt::format("{}; it becomes a copy of {}", error.what(), first->second));
      }
    }
    const Descriptor file = make_node(parent, item.name, inode);
    try {
      if (file) copy_content(item.id, inode, file);
    } catch (const Error&) {
      unlinkat(parent.fd.get(), item.name.c_str(), 0);  // It would pass for the whole file.
      throw;
    }
    copy_status(item.id, inode, file ? file : parent.fd, file ? "" : item.name);
    if (file && inode.links > 1 && (inode.flags & kProtectingFlags) != 0) {
      late_flags_.emplace_back(path_, inode.flags);
    } else if (file) {
      count_flags(add_flags(file, inode.flags));
    }
    if (inode.links > 1) first_paths_.emplace(item.id.bits(), path_);
    count_entry();
  }

  void copy_content(FileId id, const Inode& inode, const Descriptor& file) {
    ContentCopier::Losses losses = content_.copy(id, inode, file);
    if (!losses.ranges.empty()) fail("some of its pages cannot be read", std::move(losses.ranges));
    if (losses.has_unmapped_pages) fail("its block map has lost pages");
  }

  void copy_status(FileId id, const Inode& inode, const Descriptor& fd, const std::string& name) {
    std::vector<store::Attribute> attributes = as_attributes(inode.settings);
    if (id != kSnapshotsFolder && inode.attribute_count > 0) {
      source_.view([&](MetadataReader& reader) {
        TreeView tree(reader, id.snapshot);
        scan(tree, KeyRange::prefix(Table::attributes, id.inode), [&](const Row& row) {
          attributes.push_back(store::Attribute::decode(row.value));
          return true;
        });
      });
    }
    StatusOutcome outcome = set_status(fd, name, inode, std::move(attributes));
    report_.owners_not_kept += outcome.owner_was_refused ? 1 : 0;
    for (std::string& failure : outcome.failures) fail(std::move(failure));
  }

  store::OfflineStore& source_;
  ContentCopier content_;
  std::multimap<std::string, const Problem*> known_losses_;

  ExtractReport report_;
  std::vector<Level> levels_;
  std::string path_;  // Of the item at hand.
  std::unordered_set<uint64_t> entered_;
  std::unordered_map<uint64_t, std::string> first_paths_;  // Of files with several names.
  // Those that would keep a file from getting its other names.
  std::vector<std::pair<std::string, uint32_t>> late_flags_;
};

void require_apart(const std::string& store_path, const std::string& destination) {
  std::error_code ignored;
  const std::string inner =
      std::filesystem::weakly_canonical(std::filesystem::absolute(destination), ignored) / "";
  if (inner.starts_with((std::filesystem::canonical(store_path, ignored) / "").string())) {
    throw Error::refused(EINVAL, destination + " is inside the store; name a folder elsewhere");
  }
}

}  // namespace

ExtractReport extract(const std::string& store_path, const std::string& destination,
                      const std::vector<std::string>& paths, const ProgressCallback& progress) {
  store::OfflineStore source(store_path, store::OfflineStore::Access::read, progress);
  require_apart(store_path, destination);
  // With sound metadata, the copying itself finds all that can be wrong.
  if (!source.report().is_clean()) source.inspect();
  Extractor extractor(source, progress);
  Item root = extractor.select(paths);
  return extractor.copy(std::move(root), open_destination(destination));
}

}  // namespace dictfs::fs
