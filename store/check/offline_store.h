#pragma once

#include <memory>
#include <string>

#include "base/descriptor.h"
#include "base/progress.h"
#include "store/check/report.h"
#include "store/commit/recovery.h"

namespace dictfs::store {

// A store that nobody is using, in whatever state. Unlike Store, opening it recovers nothing on the
// disk, and a damaged database is rebuilt from the metadata log, or else salvaged, into a
// temporary one before LMDB sees it.
class OfflineStore {
 public:
  enum class Access { read, repair };
  // Refuses what Store refuses. Throws a corruption error if no metadata is left to work with.
  // `progress` must outlive the object.
  OfflineStore(const std::string& path, Access access, const ProgressCallback& progress);

  // At first only what is wrong with the format file, the database and the journal.
  const CheckReport& report() const { return report_; }
  // Checks everything else, and mends the metadata in memory. Call it once.
  void inspect();
  // Makes the mended metadata the store's own, in one atomic step, and in the present format.
  // Returns the name under which the damaged database was kept, if rows were lost.
  std::optional<std::string> write_back();

  // Returns look(MetadataReader&).
  template <typename Look>
  auto view(const Look& look) {
    MetadataReader reader(*metadata_);
    return look(reader);
  }
  Metadata& metadata() { return *metadata_; }
  SegmentReader& segments() { return *segments_; }
  // Pages of the live tree that only the journal holds. They hide the block map's.
  const WriteBuffer& buffer() const { return buffer_; }

 private:
  void read_format_file();
  std::unique_ptr<Database> open_database();
  std::unique_ptr<Database> rebuild(const std::string& fault, uint64_t least_generation);
  std::unique_ptr<Database> salvage(File& file, const std::string& fault);
  void recover_state(const Stamp& stamp);
  std::string keep_damaged_database();

  const Access access_;
  const ProgressCallback& progress_;
  Descriptor lock_;
  std::unique_ptr<Directory> directory_;
  Reserve reserve_;
  std::unique_ptr<SegmentStore> segment_store_;
  CheckReport report_;
  Format format_{.version = 0};  // Of version 0 if the file is damaged.
  bool rows_are_lost_ = false;
  bool is_rebuilt_ = false;
  bool fits_previous_journal_ = false;
  Recovered state_;
  std::optional<Metadata> metadata_;
  std::optional<SegmentReader> segments_;
  WriteBuffer buffer_;
  std::vector<SegmentId> mended_segments_;
};

}  // namespace dictfs::store
