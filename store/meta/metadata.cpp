#include "store/meta/metadata.h"

#include <utility>

#include "base/error.h"

namespace dictfs::store {
namespace {

constexpr size_t kBytesPerCountedRow = kKiB;

size_t weight_of(const std::optional<Bytes>& value) {
  return 1 + (value ? value->size() / kBytesPerCountedRow : 0);
}

const ChangeSet::value_type* first_in(const ChangeSet& layer, const KeyRange& range) {
  const auto found = layer.lower_bound(range.first);
  return found != layer.end() && found->first <= range.last ? &*found : nullptr;
}

}  // namespace

Metadata::Metadata(std::unique_ptr<Database> database, ChangeSet journaled)
    : database_(std::move(database)), sealed_(std::move(journaled)), sealed_rows_(sealed_.size()) {
  superblock_ = MetadataReader(*this).require<Superblock>(Superblock::key());
  store_id_ = superblock_.store_id;
  note_database_size();
}

void Metadata::seal(const std::function<void(const ChangeSet&)>& inspect) {
  const std::lock_guard lock(mutex_);
  if (active_rows_ > 0) active_[Superblock::key()] = superblock_.encode();
  inspect(active_);
  if (sealed_.empty()) {
    sealed_.swap(active_);
    sealed_rows_ = active_rows_.load();
  }
  while (!active_.empty()) {
    auto result = sealed_.insert(active_.extract(active_.begin()));
    if (!result.inserted) result.position->second = std::move(result.node.mapped());
    sealed_rows_ += weight_of(result.position->second) - (result.inserted ? 0 : 1);
  }
  active_rows_ = 0;
}

void Metadata::drop_sealed() {
  ChangeSet dropped;  // Freed after the lock is released.
  const std::lock_guard lock(mutex_);
  database_->refresh();
  dropped.swap(sealed_);
  sealed_rows_ = 0;
  note_database_size();
}

void Metadata::replace_database(std::unique_ptr<Database> database) {
  const std::lock_guard lock(mutex_);
  database_.swap(database);
  note_database_size();
}

void Metadata::note_database_size() {
  database_bytes_ = database_->file_bytes();
  slack_bytes_ = database_->slack_bytes();
}

Database::Lease& MetadataReader::lease() {
  if (!lease_) lease_.emplace(*metadata_.database_);
  return *lease_;
}

std::optional<ByteView> MetadataReader::get(const Key& key) {
  for (const ChangeSet* layer : {&metadata_.active_, &metadata_.sealed_}) {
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
    const auto* active = first_in(metadata_.active_, *rest);
    const auto* sealed = first_in(metadata_.sealed_, *rest);
    const auto* change = !sealed || (active && active->first <= sealed->first) ? active : sealed;
    if (!change || (stored && stored->key < change->first)) return stored;
    if (change->second) return Row{change->first, *change->second};
    rest = rest->after(change->first);
  }
  return std::nullopt;
}

Error MetadataReader::missing_row(const Key& key) {
  return Error::corruption("metadata row " + to_string(key) + " is missing");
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

void Transaction::commit() {
  size_t rows = 0;
  for (const Undo& undo : undo_) {
    const size_t before = undo.inserted ? 0 : weight_of(undo.value);
    rows += std::max(weight_of(undo.row->second), before) - before;
  }
  const bool superblock_changed = superblock() != superblock_before_;
  if (superblock_changed && metadata().active_rows_ == 0) ++rows;
  metadata().active_rows_ += rows;
  ++metadata().change_count_;
  superblock_before_ = superblock();
  undo_.clear();
}

}  // namespace dictfs::store
