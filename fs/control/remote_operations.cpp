// Operations on a store's bucket.
#include <nlohmann/json.hpp>

#include "fs/control/operations.h"
#include "fs/filesystem.h"
#include "store/remote.h"

namespace dictfs::fs::control {
namespace {

// {} -> as remote_status()
Json sync_remote(const Call& call) {
  store::remote::sync(call.filesystem.store(), call.progress);
  return remote_status(call.filesystem);
}

}  // namespace

Json remote_status(Filesystem& filesystem) {
  const auto status = store::remote::status_of(filesystem.store());
  if (!status) return nullptr;
  const auto unless_zero = [](uint64_t value) { return value == 0 ? Json() : Json(value); };
  return {{"url", status->url},
          {"role", status->role},
          {"manifest", status->manifest},
          {"state_time", unless_zero(status->state_time)},
          {"behind", status->is_behind},
          {"lag_seconds", status->lag_seconds},
          {"max_lag_seconds", status->max_lag_seconds},
          {"grace_seconds", status->grace_seconds},
          {"local_size_bytes", unless_zero(status->local_limit_bytes)},
          {"local_bytes", status->local_bytes},
          {"evicted_bytes", status->evicted_bytes},
          {"pending_bytes", status->pending_bytes},
          {"error", status->error ? Json(*status->error) : Json()}};
}

void add_remote_operations(OperationTable& table) {
  table["remote.sync"] = {Operation::Access::write, sync_remote};
}

}  // namespace dictfs::fs::control
