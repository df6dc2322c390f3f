#include "store/remote/restore.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>

#include "store/commit/journal.h"
#include "store/commit/rewrite.h"
#include "store/common/operations.h"
#include "store/host/layout.h"
#include "store/host/workers.h"
#include "store/meta/database_builder.h"

namespace dictfs::store::remote {
namespace {

constexpr size_t kParallelGets = 4;

// Gives `take` the objects' contents in order, and fetches a few at a time.
void for_each_content(const Objects& objects, FunctionRef<Bytes(const Object&)> get,
                      FunctionRef<void(const Bytes&)> take) {
  WorkerPool workers(objects.size() > 1 ? kParallelGets : 0);
  for (size_t first = 0; first < objects.size(); first += kParallelGets) {
    std::vector<Bytes> contents(std::min(kParallelGets, objects.size() - first));
    workers.for_each(contents.size(), [&](size_t i) { contents[i] = get(objects[first + i]); });
    std::ranges::for_each(contents, take);
  }
}

void build_database(Directory& directory, Vault& vault, const Objects& log,
                    const ProgressCallback& progress) {
  DatabaseBuilder builder(directory);
  Progress fetched{"fetching the metadata", 0, log.size(), Progress::Unit::items};
  for_each_content(
      log, [&](const Object& object) { return get_packed(vault, object); },
      [&](const Bytes& changes) {
        progress(fetched);
        ++fetched.done;
        ChangeSet rows;
        decode_changes(changes, rows);
        for (const auto& [key, value] : rows) builder.set(key, value);
      });
  builder.finish({});
  builder.install();
}

void write_journal(Directory& directory, const SegmentTarget& target, Vault& vault,
                   const Objects& pages) {
  Journal journal(directory, target.reserve, target.health, target.store_id, {}, {});
  for (const Object& object : pages) {
    const Bytes bytes = get_packed(vault, object);
    Frame frame;
    for (ByteReader in(bytes); !in.done();) {
      const auto page = std::make_shared<Page>();
      frame.pages.push_back({InodeId{in.varint()}, PageIndex{in.varint()}, page});
      copy_bytes(in.bytes(kPageBytes), page->data());
    }
    journal.append(frame);
    journal.sync(journal.end());
  }
}

}  // namespace

void StagedState::Remove::operator()(std::string* path) const {
  const std::unique_ptr<std::string> owned(path);
  std::error_code ignored;
  std::filesystem::remove_all(*path, ignored);
}

StagedState::StagedState(const std::string& store_path, Vault& vault, const Manifest& manifest,
                         const ProgressCallback& progress)
    : store_path_(store_path), path_(new std::string(store_path + "/" + kStagingFolder)) {
  std::error_code ignored;
  std::filesystem::remove_all(*path_, ignored);
  if (mkdir(path_->c_str(), 0700) != 0) throw Error::io(errno, "cannot make " + *path_);
  const auto directory = open_host_directory(*path_);
  replace_format(*directory, {manifest.store_id, kFormatVersion, manifest.features});
  const Format format = read_format(*directory);  // Refuses a feature that this build lacks.
  for_each_content(
      manifest.indexes, [&](const Object& object) { return vault.get(object); },
      [&](const Bytes& index) { decode_index(index, segments_); });
  build_database(*directory, vault, manifest.log, progress);

  Metadata metadata(std::make_unique<Database>(*directory, false), {});
  {
    // The segments that were still growing stay as they are, since sealing would fetch them.
    Transaction rows(metadata);
    rows.change_superblock().sealed_below = rows.superblock().next_segment;
    rows.commit();
  }
  Health health(false);
  Reserve reserve(*directory, 0);
  const auto folder = open_segment_folder(*directory, reserve);
  const SegmentTarget target{*folder, reserve, health, manifest.store_id,
                             OpenOptions().segment_bytes};
  rewrite_store(*directory, target, metadata, {}, format, progress);
  generation_ = Database(*directory, false).stamp().generation;
  write_journal(*directory, target, vault, manifest.pages);
}

void StagedState::install(RemoteFile& file) {
  const auto directory = open_host_directory(store_path_);
  file.catalog.clear();
  for (auto& [id, parts] : segments_) file.catalog[id] = {std::move(parts), true, true};
  file.ledger.generation = generation_;
  if (directory->size_of(kFormatFile)) {
    RemoteFile{file.settings, {Role::switching_reader, file.ledger.number}}.save(*directory);
  }
  for (const std::string& name : directory->list()) {
    if (parse_segment_file_name(name, SegmentKind::metadata) || parse_segment_file_name(name))
      directory->remove(name);
  }
  const auto move_in = [&](const std::string& name) {
    directory->rename(kStagingFolder + ("/" + name), name);
  };
  for (const std::string& name : open_host_directory(*path_)->list()) {
    if (name != kFormatFile) move_in(name);
  }
  // A reader's is whole once its file is saved, and a new one once it has a format.
  const bool is_new = !directory->size_of(kFormatFile);
  if (!is_new) move_in(kFormatFile);
  directory->sync();
  file.save(*directory);
  if (is_new) move_in(kFormatFile);
  directory->sync();
}

}  // namespace dictfs::store::remote
