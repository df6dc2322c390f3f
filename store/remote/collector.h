#pragma once

#include <set>

#include "store/host/workers.h"
#include "store/remote/chain.h"

namespace dictfs::store::remote {

// Deletes the manifests that were superseded at least the grace period ago, and the objects that no
// other names. `add_needed` adds those that are uploaded for a manifest to come. Returns false if
// there is more to delete than one call should.
bool collect_garbage(Vault& vault, Chain& chain, const Ledger& ledger, uint64_t grace_seconds,
                     WorkerPool& workers,
                     const std::function<void(std::set<ObjectId>&)>& add_needed);

}  // namespace dictfs::store::remote
