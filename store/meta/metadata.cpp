#include "store/meta/metadata.h"

#include <algorithm>
#include <utility>

#include "base/error.h"

namespace dictfs::store {
namespace {

constexpr size_t kBytesPerCountedRow = kKiB;
constexpr size_t kMaxSuperblockBytes = 256;

size_t weight_of(const std::optional<Bytes>& value) {
  return 1 + (value ? value->size() / kBytesPerCountedRow : 0);
}

const ChangeSet::value_type* first_in(const ChangeSet& layer, const KeyRange& range) {
  const auto found = layer.lower_bound(range.first);
  return found != layer.end() && found->first <= range.last ? &*found : nullptr;
}

}  // namespace

Metadata::Metadata(std::unique_ptr<Database> database, ChangeSet journaled)
    : database_(std::move(database)),
      journaled_(std::move(journaled)),
      pending_rows_(journaled_.size()) {
  superblock_ = MetadataReader(*this).require<Superblock>(Superblock::key());
  store_id_ = superblock_.store_id;
  segment_bytes_ = superblock_.segment_bytes;
  note_database_size();
}

void Metadata::drop_frozen() {
  ChangeSet dropped;  // Freed after the lock is released.
  const std::lock_guard lock(mutex_);
  database_->refresh();
  dropped.swap(frozen_);
  note_database_size();
}

std::unique_ptr<Database> Metadata::replace_database(std::unique_ptr<Database> database) {
  const std::lock_guard lock(mutex_);
  database_.swap(database);
  note_database_size();
  return database;
}

void Metadata::note_database_size() {
  database_bytes_ = database_->file_bytes();
  slack_bytes_ = database_->slack_bytes();
}

MetadataReader::~MetadataReader() = default;

Database::Lease& MetadataReader::lease() {
  if (!lease_) lease_.emplace(*metadata_.database_);
  return *lease_;
}

std::optional<ByteView> MetadataReader::get(const Key& key) {
  for (const ChangeSet* layer : {&metadata_.active_, &metadata_.journaled_, &metadata_.frozen_}) {
    const auto found = layer->find(key);
    if (found != layer->end()) return found->second;
  }
  return lease().get(key);
}

std::optional<Row> MetadataReader::seek(const KeyRange& range) {
  std::optional<Row> stored = lease().seek(range.first);
  for (std::optional<KeyRange> rest = range; rest;) {
    if (stored && stored->key < rest->first) stored = lease().seek(rest->first);
    if (stored && stored->key > rest->last) stored.reset();
    const ChangeSet::value_type* change = nullptr;
    for (const ChangeSet* layer : {&metadata_.active_, &metadata_.journaled_, &metadata_.frozen_}) {
      const auto* first = first_in(*layer, *rest);
      if (first != nullptr && (change == nullptr || first->first < change->first)) change = first;
    }
    if (!change || (stored && stored->key < change->first)) return stored;
    if (change->second) return Row{change->first, *change->second};
    rest = rest->after(change->first);
  }
  return std::nullopt;
}

Error MetadataReader::missing_row(const Key& key) {
  return Error::corruption("metadata row " + to_string(key) +
                           " is missing; run \"dictfs fsck --repair\"");
}

Transaction::Transaction(Metadata& metadata)
    : MetadataReader(metadata, Exclusive{}), superblock_before_(metadata.superblock_) {}

Transaction::~Transaction() {
  for (auto undo = undo_.rbegin(); undo != undo_.rend(); ++undo) {
    if (undo->inserted) {
      metadata().active_.erase(undo->row);
    } else {
      undo->row->second = std::move(undo->value);
    }
  }
  metadata().superblock_ = superblock_before_;
}

void Transaction::set(const Key& key, std::optional<Bytes> value) {
  const auto [row, inserted] = metadata().active_.try_emplace(key);
  undo_.push_back({row, inserted, std::exchange(row->second, std::move(value))});
}

uint64_t Transaction::uncommitted_bytes() const {
  const auto bytes_of = [](const std::optional<Bytes>& value) { return value ? value->size() : 0; };
  uint64_t bytes = 0;
  for (const Undo& undo : undo_) {
    const size_t before = bytes_of(undo.value);
    bytes += std::max(bytes_of(undo.row->second), before) - before +
             (undo.inserted ? kChangeOverheadBytes : 0);
  }
  return bytes;
}

void Transaction::commit() {
  size_t rows = 0;
  for (const Undo& undo : undo_) {
    const size_t before = undo.inserted ? 0 : weight_of(undo.value);
    rows += std::max(weight_of(undo.row->second), before) - before;
  }
  uint64_t bytes = uncommitted_bytes();
  if (superblock() != superblock_before_ &&
      !std::exchange(metadata().superblock_is_active_, true)) {
    ++rows;
    bytes += kMaxSuperblockBytes;
  }
  metadata().pending_rows_ += rows;
  metadata().active_bytes_ += bytes;
  metadata().segment_bytes_ = superblock().segment_bytes;
  ++metadata().change_count_;
  superblock_before_ = superblock();
  undo_.clear();
}

void Transaction::cut(FunctionRef<void(const ChangeSet&)> take) {
  DICTFS_ASSERT(undo_.empty());
  Metadata& all = metadata();
  if (std::exchange(all.superblock_is_active_, false)) {
    all.active_[Superblock::key()] = superblock().encode();
  }
  take(all.active_);
  const size_t apart = all.active_.size() + all.journaled_.size();
  merge_changes(all.active_, all.journaled_);
  all.pending_rows_ -= std::min<size_t>(all.pending_rows_, apart - all.journaled_.size());
  all.active_bytes_ = 0;
}

void Transaction::thaw() {
  Metadata& all = metadata();
  DICTFS_ASSERT(all.journaled_.empty());
  all.journaled_.swap(all.frozen_);
  all.pending_rows_ += all.journaled_.size();
}

void Transaction::freeze() {
  Metadata& all = metadata();
  DICTFS_ASSERT(all.active_.empty() && all.frozen_.empty());
  all.frozen_.swap(all.journaled_);
  all.pending_rows_ = 0;
}

}  // namespace dictfs::store
