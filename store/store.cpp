#include "store/store.h"

#include "base/log.h"
#include "store/check/check.h"
#include "store/engine.h"
#include "store/host/layout.h"
#include "store/remote/replicator.h"

namespace dictfs::store {
namespace {

using Errors = HealthRecord::Errors;

// Runs a user's call, and counts the damage that it meets.
template <typename Call>
auto counted(Engine& engine, uint64_t Errors::*count, const Call& call) {
  engine.user_calls.fetch_add(1, std::memory_order_relaxed);
  try {
    return call();
  } catch (const Error& error) {
    if (!engine.health.failure()) engine.health.note(error, count);
    throw;
  }
}

}  // namespace

Store::Store(const std::string& path, const OpenOptions& open)
    : engine_(std::make_unique<Engine>(path, open)) {}

Store::~Store() = default;

void Store::close() {
  engine_->close();
}

const std::string& Store::path() const {
  return engine_->directory->path();
}

const StoreOptions& Store::options() const {
  return engine_->options;
}

const std::string& Store::default_options() const {
  return engine_->default_options;
}

bool Store::writable() const {
  return engine_->health.writable();
}

void Store::require_writable() const {
  engine_->health.require_writable();
}

std::optional<std::string> Store::failure() const {
  return engine_->health.failure();
}

Totals Store::totals() {
  const Superblock superblock = MetadataReader(*engine_->metadata).superblock();
  return {.inodes = superblock.inode_count,
          .unused_inodes = kInodeLimit - number(superblock.next_inode),
          .live_bytes = superblock.live_bytes,
          .dead_base_bytes = superblock.dead_base_bytes,
          .stored_bytes = engine_->stored_bytes(),
          .buffered_bytes = engine_->buffer.page_count() * kPageBytes};
}

uint64_t Store::free_bytes() {
  return engine_->directory->space().free_bytes + engine_->reserve.surplus_bytes();
}

DiskUsage Store::disk_usage() {
  DiskUsage usage;
  for (const std::string& name : engine_->directory->list()) {
    const uint64_t on_disk =
        divide_up(engine_->directory->size_of(name).value_or(0), kPageBytes) * kPageBytes;
    usage.total_bytes += on_disk;
    if (name.starts_with(kReserveFile) || name == kJournalFile) usage.reserve_bytes += on_disk;
  }
  scan(KeyRange::prefix(Table::segments), [&](MetadataReader&, const Row& row) {
    usage.segment_bytes += SegmentInfo::decode(row.value).record_bytes();
  });
  if (engine_->replicator) usage.total_bytes += engine_->replicator->segments().evicted_bytes();
  return usage;
}

void Store::run_view(FunctionRef<void(MetadataReader&)> look) {
  engine_->maintenance.note_use();
  counted(*engine_, &Errors::metadata, [&] {
    MetadataReader reader(*engine_->metadata);
    look(reader);
  });
}

void Store::scan(const KeyRange& range, FunctionRef<void(MetadataReader&, const Row&)> visit) {
  scan_in_steps(*engine_->metadata, range, visit);
}

void Store::run_change(Growth growth, FunctionRef<void(Edit&)> make) {
  engine_->maintenance.note_use();
  if (growth.grows && engine_->replicator) engine_->replicator->require_writer();
  const auto claim = growth.grows ? engine_->admission.claim(growth.bytes) : Admission::Claim();
  counted(*engine_, &Errors::metadata, [&] {
    Edit edit = engine_->admission.edit();
    make(edit);
    edit.commit();
  });
}

uint64_t Store::buffered_bytes(const MetadataReader& /*view*/, FileId file) const {
  return file.is_live() ? engine_->buffer.page_count(file.inode) * kPageBytes : 0;
}

void Store::read(FileId file, uint64_t offset, size_t length, const ReadSink& sink) {
  engine_->maintenance.note_use();
  counted(*engine_, &Errors::read, [&] { engine_->reader.read(file, offset, length, sink); });
}

size_t Store::read(FileId file, uint64_t offset, MutableBytes out) {
  engine_->maintenance.note_use();
  return counted(*engine_, &Errors::read, [&] { return engine_->reader.read(file, offset, out); });
}

uint64_t Store::find(FileId file, Content wanted, uint64_t offset, uint64_t limit) {
  return engine_->block_map.find(file, wanted, offset, limit);
}

void Store::write(InodeId id, uint64_t offset, ByteView data, Times times, Pacing pacing) {
  engine_->maintenance.note_use();
  if (engine_->replicator) engine_->replicator->admit_write();
  counted(*engine_, &Errors::read, [&] { engine_->editor.write(id, offset, data, times, pacing); });
}

bool Store::is_ahead(InodeId id) {
  return engine_->throttle.is_ahead(id);
}

void Store::in_turn(InodeId id, FunctionRef<void()> write) {
  engine_->throttle.in_turn(id, write);
}

void Store::resize(InodeId id, uint64_t size, Resize how, Times times) {
  engine_->maintenance.note_use();
  engine_->editor.resize(id, size, how, times);
}

void Store::zero(InodeId id, uint64_t offset, uint64_t length, Times times) {
  engine_->maintenance.note_use();
  engine_->editor.zero(id, offset, length, times);
}

uint64_t Store::copy(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                     uint64_t length, Times times) {
  engine_->maintenance.note_use();
  if (engine_->replicator) engine_->replicator->admit_write();
  return engine_->editor.copy(source, source_offset, id, offset, length, times);
}

void Store::erase(InodeId id) {
  engine_->editor.erase(id);
}

void Store::sync() {
  engine_->maintenance.note_use();
  engine_->committer.sync();
}

void Store::sync(FileId file) {
  if (file.is_live()) engine_->editor.prepare_sync(file.inode);
  sync();
}

void Store::flush() {
  if (writable()) engine_->flusher.drain();
  engine_->committer.commit();
}

std::map<SnapshotId, SnapshotInfo> Store::snapshots() {
  return engine_->snapshots.list();
}

std::pair<SnapshotId, SnapshotInfo> Store::find_snapshot(std::string_view name) {
  return engine_->snapshots.find(name);
}

SnapshotId Store::create_snapshot(std::string_view name) {
  return engine_->snapshots.create(name);
}

void Store::delete_snapshot(std::string_view name) {
  engine_->snapshots.remove(name);
}

void Store::restore_snapshot(std::string_view name) {
  engine_->snapshots.restore(name);
  engine_->erase_orphans();
}

void Store::with_temporary_snapshot(FunctionRef<void(SnapshotId)> use) {
  engine_->snapshots.with_temporary(use);
}

std::map<DictionaryId, DictionaryInfo> Store::dictionaries() {
  return engine_->dictionaries.list();
}

codecs::DictionaryPtr Store::dictionary(DictionaryId id) {
  return engine_->dictionaries.load(id);
}

DictionaryId Store::find_dictionary(std::string_view number_or_name) {
  return engine_->dictionary_admin.find(number_or_name);
}

DictionaryId Store::add_dictionary(Bytes content, codecs::DataType type, const std::string& name) {
  return engine_->dictionary_admin.add(std::move(content), type, name);
}

Removal Store::remove_dictionaries(std::span<const DictionaryId> ids) {
  return engine_->dictionary_admin.remove(ids);
}

Removal Store::remove_all_dictionaries() {
  return engine_->dictionary_admin.remove_all();
}

std::vector<Bytes> Store::sample_pages(const ProgressCallback& progress) {
  return engine_->dictionary_admin.sample_pages(progress);
}

std::vector<codecs::Trial> Store::explain(ByteView page, const codecs::Policy& policy,
                                          PageIndex index) {
  return engine_->dictionaries.compressor().explain(page, policy, number(index));
}

void Store::preload_dictionaries() {
  engine_->workers.post([&engine = *engine_] {
    try {
      engine.dictionaries.compressor();
    } catch (const Error& error) {
      log_warning("{}", error.what());
    }
  });
}

void Store::compact(const ProgressCallback& progress) {
  engine_->maintenance.compact([&](const Progress& state) {
    engine_->maintenance.note_use();
    progress(state);
  });
}

RecompressResult Store::recompress(std::optional<codecs::Mode> mode,
                                   const ProgressCallback& progress,
                                   const std::function<void(InodeId)>& on_resized) {
  return engine_->recompressor.run(mode, progress, on_resized);
}

CheckReport Store::check(const ProgressCallback& progress) {
  return check_open_store(*engine_->metadata, *engine_->directory, engine_->segments,
                          engine_->workers, engine_->buffer, progress);
}

}  // namespace dictfs::store
