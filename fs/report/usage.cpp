#include "fs/report/usage.h"

#include <algorithm>
#include <numeric>
#include <unordered_set>

#include "fs/filesystem.h"
#include "fs/report/page_counter.h"
#include "store/admin.h"
#include "store/host/image_path.h"

namespace dictfs::fs::report {
namespace {

using store::KeyRange;
using store::Table;

constexpr size_t kEntriesPerStep = 256;

class TreeWalk {
 public:
  TreeWalk(Browser& browser, PageCounter& counter, Usage& usage,
           std::function<void(uint64_t entries)> progress)
      : browser_(browser), counter_(counter), usage_(usage), progress_(std::move(progress)) {}

  void run(const Status& top, std::string path) {
    if (!top.inode.is_directory()) return add_file(top);
    folders_.push_back({top.id, 0, {std::move(path)}});
    for (size_t index = 0; index < folders_.size(); ++index) read_folder(index);
    for (size_t index = folders_.size() - 1; index > 0; --index) {
      const DirectoryUsage& child = folders_[index].usage;
      DirectoryUsage& parent = folders_[folders_[index].parent].usage;
      parent.files += child.files;
      parent.logical_bytes += child.logical_bytes;
      parent.stored_bytes += child.stored_bytes;
    }
  }

  std::vector<DirectoryUsage> largest_directories(size_t limit) const {
    if (folders_.empty()) return {};
    std::vector<size_t> order(folders_.size() - 1);
    std::iota(order.begin(), order.end(), 1);
    std::ranges::stable_sort(order, std::greater(),
                             [&](size_t index) { return folders_[index].usage.stored_bytes; });
    order.resize(std::min(limit, order.size()));
    std::vector<DirectoryUsage> largest;
    for (const size_t index : order) {
      std::string& path = largest.emplace_back(folders_[index].usage).path;
      for (size_t above = index; above != 0;) {
        above = folders_[above].parent;
        path.insert(0, folders_[above].usage.path + "/");
      }
    }
    return largest;
  }

 private:
  struct Folder {
    FileId id;
    size_t parent = 0;     // Always an earlier one.
    DirectoryUsage usage;  // Its path is only the last name.
  };

  void read_folder(size_t index) {
    const auto totals = [&] {
      return std::array{usage_.files, usage_.logical_bytes, usage_.data.stored_bytes};
    };
    const auto before = totals();
    for (std::optional cookie = Browser::kAfterDots; cookie;) {
      progress_(entries_);
      std::vector<Status> files;
      cookie = list_some(index, *cookie, files);
      for (const Status& file : files) add_file(file);
    }
    const auto after = totals();
    DirectoryUsage& own = folders_[index].usage;
    own.files = after[0] - before[0];
    own.logical_bytes = after[1] - before[1];
    own.stored_bytes = after[2] - before[2];
  }

  // Returns where to go on, unless the listing is complete.
  std::optional<uint64_t> list_some(size_t index, uint64_t cookie, std::vector<Status>& files) {
    std::optional<uint64_t> next;
    browser_.list(folders_[index].id, cookie, true, [&](const Browser::Item& item) {
      if (!S_ISDIR(item.type)) {
        files.push_back(*item.status);
      } else if (met_.insert(item.id.bits()).second) {
        folders_.push_back({item.id, index, {std::string(item.name)}});
      }
      if (++entries_ % kEntriesPerStep == 0) next = item.cookie;
      return !next;
    });
    return next;
  }

  void add_file(const Status& file) {
    if (!file.inode.is_regular()) return;
    if (file.inode.links > 1 && !met_.insert(file.id.bits()).second) return;
    counter_.add_file(file, usage_, [&] { progress_(entries_); });
  }

  Browser& browser_;
  PageCounter& counter_;
  Usage& usage_;
  std::function<void(uint64_t)> progress_;
  std::vector<Folder> folders_;
  // Files with several links, and directories, which a rename may show twice.
  std::unordered_set<uint64_t> met_;
  uint64_t entries_ = 0;
};

// Never below zero, as the two may have been read at different moments.
uint64_t less(uint64_t whole, uint64_t part) {
  return whole - std::min(whole, part);
}

StoreUsage measure_store(store::Store& store, PageCounter& counter, uint64_t dictionary_bytes) {
  StoreUsage usage;
  std::vector<uint64_t> orphans;
  store.scan(KeyRange::prefix(Table::orphans),
             [&](auto&, const store::Row& row) { orphans.push_back(row.key.parts[0]); });
  for (const uint64_t inode : orphans) {
    usage.unlinked_bytes += counter.unmet_bytes(KeyRange::prefix(Table::chunks, inode));
  }
  usage.snapshot_bytes = counter.unmet_bytes(KeyRange::prefix(Table::history, Table::chunks));
  usage.snapshots = store.snapshots().size();

  const store::DiskUsage disk = store.disk_usage();
  usage.total_bytes = disk.total_bytes;
  usage.reserve_bytes = disk.reserve_bytes;
  const store::Totals totals = store.totals();
  usage.dead_base_bytes = totals.dead_base_bytes;
  usage.reclaimable_bytes =
      less(disk.segment_bytes, less(totals.live_bytes, totals.dead_base_bytes));
  usage.metadata_bytes =
      less(disk.total_bytes, disk.segment_bytes + disk.reserve_bytes + dictionary_bytes);
  usage.parity_bytes = std::min(usage.metadata_bytes, store::parity_bytes_of(store));
  return usage;
}

}  // namespace

uint64_t Usage::dictionary_bytes() const {
  uint64_t total = 0;
  for (const DictionaryUsage& kind : dictionaries) total += kind.own_bytes;
  return total;
}

Usage measure_usage(Filesystem& filesystem, std::string_view path, size_t max_directories,
                    const ProgressCallback& progress) {
  store::Store& store = filesystem.store();
  const Status top = filesystem.browser().resolve(path);
  const bool is_root = top.id == kRoot;
  const uint64_t total = is_root ? store.totals().inodes : 0;

  Usage usage;
  PageCounter counter(store, top.id == kSnapshotsFolder);
  TreeWalk walk(filesystem.browser(), counter, usage, [&](uint64_t entries) {
    progress({"counting", entries, is_root ? std::max(total, entries) : 0, Progress::Unit::items});
  });
  walk.run(top, std::string(path.substr(0, path.find_last_not_of('/') + 1)));
  usage.directories = walk.largest_directories(max_directories);

  const size_t copies = store::is_image(store.path()) ? 1 : store::DictionaryInfo::kCopies;
  for (const auto& [id, info] : store.dictionaries()) {
    if (!is_root && !counter.dictionaries().contains(id)) continue;
    DictionaryUsage& kind = usage.dictionaries[store::number(info.kind)];
    ++kind.count;
    kind.own_bytes += info.packed_bytes * copies;
  }
  if (is_root) usage.store = measure_store(store, counter, usage.dictionary_bytes());
  return usage;
}

}  // namespace dictfs::fs::report
