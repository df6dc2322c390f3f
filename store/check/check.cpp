#include "store/check/check.h"

#include "store/check/tree_check.h"
#include "store/host/layout.h"
#include "store/meta/database_file.h"

namespace dictfs::store {

void check::inspect(Inspection& inspection) {
  check_rows(inspection);
  check_snapshots(inspection);
  check_seals(inspection);
  DictionaryCheck dictionaries(inspection);
  PageCheck pages(inspection, dictionaries);
  check_trees(inspection, pages);
  check_chunks(inspection, pages);
  check_space(inspection, pages, dictionaries);
  name_files(inspection);
}

CheckReport check_open_store(Metadata& metadata, Directory& directory, SegmentReader& segments,
                             WorkerPool& workers, const WriteBuffer& buffer,
                             const ProgressCallback& progress) {
  CheckReport report;
  Transaction rows(metadata);
  const auto database = directory.open(kDatabaseFile, OpenMode::read);
  if (const auto fault = find_database_fault(*database, progress)) {
    // Nothing that LMDB says can be believed. OfflineStore can go on from here.
    report.problems.push_back({Problem::Kind::database, *fault});
    return report;
  }
  check::Inspection inspection{
      rows,  directory.path(), segments, workers, buffer, metadata.database().stamp(), progress,
      report};
  check::inspect(inspection);
  return report;
}

}  // namespace dictfs::store
