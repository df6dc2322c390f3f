#include "store/backup/temporary_snapshot.h"

#include "store/engine.h"

namespace dictfs::store {

void with_temporary_snapshot(Store& store, FunctionRef<void(SnapshotId)> use) {
  store.engine().snapshots.with_temporary(use);
}

}  // namespace dictfs::store
