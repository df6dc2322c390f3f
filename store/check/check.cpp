#include "store/check/check.h"

#include "store/check/tree_check.h"
#include "store/store.h"

namespace dictfs::store {

void check::inspect(Inspection& inspection) {
  check_rows(inspection);
  check_snapshots(inspection);
  DictionaryCheck dictionaries(inspection);
  PageCheck pages(inspection, dictionaries);
  check_trees(inspection, pages);
  check_chunks(inspection, pages);
  check_space(inspection, pages, dictionaries);
  name_files(inspection);
}

CheckReport check_store(Store& store, const ProgressCallback& progress) {
  CheckReport report;
  Transaction rows(store.metadata());
  check::Inspection inspection{
      rows, store.directory(), store.segments(), store.workers(), progress, report};
  check::inspect(inspection);
  return report;
}

}  // namespace dictfs::store
