// Applies a send stream. Its rows and pages first gather in Table::incoming, where they outlast an
// interruption. Only a tree that is whole and sound then takes the live tree's place.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "store/backup/stream.h"
#include "store/store.h"

namespace dictfs::store {

struct ReceiveRequest {
  std::optional<std::string> name;  // In place of the sender's.
  bool force = false;               // Even if that loses changes to the live tree.

  // Called before the live tree is replaced. False if the tree is in use, and then `resume` is not.
  std::function<bool()> pause = [] { return true; };
  // Gets a snapshot of what the live tree was, unless it is the same as before.
  std::function<void(std::optional<SnapshotId>)> resume = [](auto) {};
};

struct ReceiveResult {
  SnapshotInfo snapshot;
  bool is_live = true;  // Or else the live tree goes on showing a newer snapshot.
  uint64_t stream_bytes = 0;
  uint64_t missing_pages = 0;  // The parent had lost them here, so this snapshot lacks them too.
};

// Only one may run on a store at a time. After any error the snapshots and the live tree are as
// they were. A stream that does not go on from an unfinished receive replaces it.
ReceiveResult receive(Store& store, const stream::Source& source, const ReceiveRequest& request,
                      const ProgressCallback& progress);

// The header of a stream that would go on from what has arrived.
std::optional<stream::Header> unfinished_receive(Store& store);
// Frees all that has arrived.
void abort_receive(Store& store);

}  // namespace dictfs::store
