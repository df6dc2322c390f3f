#include "store/remote/tiered_segments.h"

#include <fmt/core.h>

#include <algorithm>
#include <bit>
#include <cerrno>
#include <utility>

#include "store/remote/keys.h"

namespace dictfs::store::remote {
namespace {

constexpr const char* kFetchedFile = "remote.fetched";

// Calls visit(part, offset in it, length) for the range, as far as the parts reach. Returns that
// many bytes.
uint64_t for_each_part(const Objects& parts, uint64_t offset, uint64_t length,
                       FunctionRef<void(const Object&, uint64_t, uint64_t)> visit) {
  uint64_t done = 0;
  for (const Object& part : parts) {
    const uint64_t skip = std::min(offset, part.bytes);
    const uint64_t count = std::min(length - done, part.bytes - skip);
    if (count > 0) visit(part, skip, count);
    offset -= skip;
    done += count;
  }
  return done;
}

std::shared_ptr<File> open_if_present(Directory& directory, SegmentName name) {
  try {
    return directory.open(to_string(name), OpenMode::read);
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;
    return nullptr;
  }
}

}  // namespace

TieredSegments::TieredSegments(Directory& directory, std::unique_ptr<SegmentStore> folder,
                               RemoteFile file)
    : directory_(directory),
      folder_(std::move(folder)),
      settings_(std::move(file.settings)),
      ledger_(std::move(file.ledger)),
      vault_(settings_.address, settings_.server, settings_.master_key),
      cache_(vault_, [this] { explain_absence(); }) {
  const std::vector<SegmentId> present = folder_->list(SegmentKind::data);
  const Lock lock(mutex_);
  for (auto& known : file.catalog) {
    change(known.first, [&](Entry& entry) {
      entry.stored = std::move(known.second);
      entry.is_evicted = !std::ranges::binary_search(present, known.first);
    });
  }
}

void TieredSegments::change(SegmentId id, FunctionRef<void(Entry&)> edit) {
  Entry& entry = entries_[id];
  const auto share = [&](bool counts) {
    return counts && !entry.is_removed ? entry.length_bytes : 0;
  };
  const uint64_t evicted = share(entry.is_evicted);
  const uint64_t published = share(entry.stored.is_published);
  edit(entry);
  evicted_bytes_ += share(entry.is_evicted) - evicted;
  published_bytes_ += share(entry.stored.is_published) - published;
  if (entry.stored.is_published && !entry.stored.is_suspect && !entry.is_evicted &&
      !entry.is_removed) {
    evictable_.insert(id);
  } else {
    evictable_.erase(id);
  }
}

void TieredSegments::forget(SegmentId id) {
  change(id, [](Entry& entry) { entry.is_removed = true; });
  entries_.erase(id);
}

bool TieredSegments::reconcile(FunctionRef<std::optional<uint64_t>(SegmentId)> length_of,
                               SegmentId sealed_below) {
  bool has_dropped = false;
  for (const auto& [id, known] : catalog()) {
    const std::optional<uint64_t> length = length_of(id);
    const Lock lock(mutex_);
    // Its sealing was not committed, and may come out otherwise the second time.
    const bool is_undone = id >= sealed_below && known.is_whole && !entries_[id].is_evicted;
    if (length && !is_undone) {
      change(id, [&](Entry& entry) { entry.length_bytes = *length; });
    } else {
      forget(id);
      has_dropped = true;
    }
  }
  return has_dropped;
}

// A repair must not give up on data because this folder looks at the wrong place or time.
void TieredSegments::explain_absence() {
  const auto manifests = list_numbered(vault_.bucket(), kManifestsFolder, ledger_.number);
  if (manifests.empty() || !find_manifest(vault_, manifests.back().number)) {
    throw Error::refused(ENXIO,
                         fmt::format("{} at {} does not hold this store; check the endpoint",
                                     settings_.address.url(), vault_.bucket().server().endpoint));
  }
  if (ledger_.role != Role::writer && manifests.front().number > ledger_.number) {
    throw Error::refused(
        ESTALE,
        ledger_.role == Role::replaced
            ? "the writer that took over has since removed data of this folder's state"
            : "the writer has removed data of this state, whose grace period is over; mount again");
  }
}

Objects TieredSegments::parts_of(SegmentName name) {
  const Lock lock(mutex_);
  const auto entry = name.kind == SegmentKind::data ? entries_.find(name.id) : entries_.end();
  return entry == entries_.end() || entry->second.is_removed ? Objects()
                                                             : entry->second.stored.parts;
}

size_t TieredSegments::read(SegmentName name, uint64_t offset, MutableBytes out, OpenMode mode) {
  const size_t local = is_far(name) ? 0 : folder_->read(name, offset, out, mode);
  if (local == out.size()) return local;
  const Objects parts = parts_of(name);
  if (total_bytes(parts) <= offset + local) return local;
  const auto start = [&](const Object& part, uint64_t at, uint64_t count) {
    cache_.prefetch(part, at, count);
  };
  if (mode == OpenMode::read || parts.size() > 1) for_each_part(parts, offset, out.size(), start);
  if (mode == OpenMode::read) read_ahead({name.id, offset}, out.size());
  return for_each_part(parts, offset, out.size(),
                       [&](const Object& part, uint64_t at, uint64_t count) {
                         cache_.read(part, at, out.first(count));
                         out = out.subspan(count);
                       });
}

void TieredSegments::read_ahead(Position from, uint64_t length) {
  SegmentId previous = SegmentId::none;
  {
    const Lock lock(mutex_);
    const auto entry = entries_.lower_bound(from.segment);
    if (entry != entries_.begin()) previous = std::prev(entry)->first;
  }
  uint64_t wanted = streams_.note_read(from, length, previous);
  // Ranges end on multiples of this, so that a request is never for a few more bytes.
  const uint64_t step = std::min(std::bit_floor(wanted / 2), RangeCache::kBlockBytes);
  for (Position at = from + length; wanted > 0; at = {advance(at.segment), 0}) {
    Objects parts;
    {
      const Lock lock(mutex_);
      const auto entry = entries_.lower_bound(at.segment);
      if (entry == entries_.end() || !entry->second.is_evicted) return;
      if (entry->first != at.segment) at = {entry->first, 0};
      parts = entry->second.stored.parts;
    }
    const uint64_t covered = for_each_part(
        parts, at.offset, wanted, [&](const Object& part, uint64_t offset, uint64_t count) {
          cache_.prefetch(part, offset,
                          std::min(divide_up(offset + count, step) * step, part.bytes) - offset);
        });
    wanted -= covered;
  }
}

void TieredSegments::prefetch(SegmentName name, uint64_t offset, uint64_t length) {
  if (!is_far(name)) return folder_->prefetch(name, offset, length);
  for_each_part(
      parts_of(name), offset, length,
      [&](const Object& part, uint64_t at, uint64_t count) { cache_.prefetch(part, at, count); });
}

void TieredSegments::drop_cached(SegmentName name) {
  folder_->drop_cached(name);
  for (const Object& part : parts_of(name)) cache_.drop(part);
}

std::optional<uint64_t> TieredSegments::size_of(SegmentName name) {
  if (const auto local = folder_->size_of(name)) return local;
  const Objects parts = parts_of(name);
  return parts.empty() ? std::nullopt : std::optional(total_bytes(parts));
}

bool TieredSegments::is_far(SegmentName name) {
  const Lock lock(mutex_);
  const auto entry = entries_.find(name.id);
  return name.kind == SegmentKind::data && entry != entries_.end() && entry->second.is_evicted;
}

std::unique_ptr<File> TieredSegments::open(SegmentName name) {
  if (name.kind == SegmentKind::metadata) return folder_->open(name);
  for (;;) {
    {
      const Lock files(files_mutex_);
      if (!is_far(name)) return folder_->open(name);
    }
    note_suspect(name.id);
    if (!fetch(name.id, true))
      throw Error::corruption(to_string(name) + " is missing from the bucket");
  }
}

bool TieredSegments::fetch(SegmentId id, bool even_if_damaged) {
  const auto known = stored(id);
  if (!known || !(known->is_whole || even_if_damaged)) return false;
  Bytes bytes;
  for (const Object& part : known->parts) {
    const Vault::Pieces got = vault_.get_pieces(part, 0, divide_up(part.bytes, kPieceBytes));
    const bool is_sound = std::count(got.is_sound.begin(), got.is_sound.end(), false) == 0;
    if (!is_sound && !even_if_damaged) return false;
    ByteWriter(bytes).bytes(got.bytes);
  }
  const Lock files(files_mutex_);
  if (parts_of({id}).empty()) return false;
  const auto file = directory_.open(kFetchedFile, OpenMode::write);
  file->truncate(0);
  file->write(0, bytes);
  file->sync();
  unlink({id});
  directory_.rename(kFetchedFile, to_string(SegmentName{id}));
  directory_.sync();
  const Lock lock(mutex_);
  change(id, [](Entry& entry) { entry.is_evicted = false; });
  return true;
}

// Not into the reserve, where its bytes could change under somebody who has it open.
void TieredSegments::unlink(SegmentName name) {
  directory_.remove(to_string(name));
  folder_->remove(name);
}

void TieredSegments::remove(SegmentName name) {
  const Lock files(files_mutex_);
  const bool is_data = name.kind == SegmentKind::data;
  const std::shared_ptr<File> file = is_data ? open_if_present(directory_, name) : nullptr;
  Lock lock(mutex_);
  if (is_pinned_) {
    removed_.push_back(name);
    if (!is_data) return;  // A crash leaves it for the next checkpoint to remove.
    change(name.id, [&](Entry& entry) {
      entry.is_removed = true;
      if (!entry.stored.is_whole) entry.removed_file = file;
    });
    lock.unlock();
    return unlink(name);
  }
  if (is_data) forget(name.id);
  lock.unlock();
  folder_->remove(name);
}

void TieredSegments::pin() {
  const Lock lock(mutex_);
  is_pinned_ = true;
}

void TieredSegments::unpin() {
  const Lock files(files_mutex_);
  std::vector<std::shared_ptr<File>> last_uses;  // Freeing a large file takes a while.
  Lock lock(mutex_);
  is_pinned_ = false;
  const std::vector<SegmentName> removed = std::exchange(removed_, {});
  for (const SegmentName name : removed) {
    if (name.kind != SegmentKind::data) continue;
    last_uses.push_back(entries_[name.id].removed_file);
    forget(name.id);
  }
  lock.unlock();
  for (const SegmentName name : removed) {
    if (name.kind == SegmentKind::metadata) folder_->remove(name);
  }
}

std::vector<SegmentId> TieredSegments::removed_since_pin() {
  std::vector<SegmentId> ids;
  const Lock lock(mutex_);
  for (const SegmentName name : removed_) {
    if (name.kind == SegmentKind::data) ids.push_back(name.id);
  }
  return ids;
}

std::shared_ptr<File> TieredSegments::local_file(SegmentId id) {
  if (auto file = open_if_present(directory_, {id})) return file;
  const Lock lock(mutex_);
  const auto entry = entries_.find(id);
  return entry == entries_.end() ? nullptr : entry->second.removed_file;
}

std::optional<StoredSegment> TieredSegments::stored(SegmentId id) {
  const Lock lock(mutex_);
  const auto entry = entries_.find(id);
  if (entry == entries_.end() || entry->second.stored.parts.empty()) return std::nullopt;
  return entry->second.stored;
}

Catalog TieredSegments::catalog() {
  Catalog all;
  const Lock lock(mutex_);
  for (const auto& [id, entry] : entries_) {
    if (!entry.stored.parts.empty()) all.emplace_hint(all.end(), id, entry.stored);
  }
  return all;
}

void TieredSegments::note_uploaded(SegmentId id, StoredSegment stored) {
  const Lock files(files_mutex_);
  const bool is_present = folder_->size_of({id}).has_value();
  const Lock lock(mutex_);
  if (is_present || entries_.contains(id))
    change(id, [&](Entry& entry) { entry.stored = std::move(stored); });
}

void TieredSegments::note_published(SegmentId id, const Objects& parts, uint64_t length_bytes) {
  const Lock lock(mutex_);
  if (!entries_.contains(id)) return;
  change(id, [&](Entry& entry) {
    entry.stored.is_published = entry.stored.is_whole && entry.stored.parts == parts;
    entry.length_bytes = length_bytes;
  });
}

void TieredSegments::note_suspect(SegmentId id) {
  const Lock files(files_mutex_);
  const Lock lock(mutex_);
  if (entries_.contains(id)) change(id, [](Entry& entry) { entry.stored.is_suspect = true; });
  has_new_suspect_ = true;
}

bool TieredSegments::evict_one() {
  const Lock files(files_mutex_);
  Lock lock(mutex_);
  if (evictable_.empty()) return false;
  const SegmentId id = *evictable_.begin();
  change(id, [](Entry& entry) { entry.is_evicted = true; });
  lock.unlock();
  unlink({id});
  return true;
}

}  // namespace dictfs::store::remote
