// Operations on the store as a whole: space and snapshots.
#include <cerrno>
#include <nlohmann/json.hpp>

#include "fs/control/operations.h"
#include "fs/filesystem.h"

namespace dictfs::fs::control {
namespace {

// {} -> {stored_bytes_before, stored_bytes}
Json compact(const Call& call) {
  store::Store& store = call.filesystem.store();
  store::fits([&] { store.flush(); });
  const uint64_t before = store.totals().stored_bytes;
  store.compact(call.progress);
  return {{"stored_bytes_before", before}, {"stored_bytes", store.totals().stored_bytes}};
}

std::optional<codecs::Mode> requested_mode(const Json& request) {
  if (!request.contains("mode")) return std::nullopt;
  const auto mode = codecs::parse_mode(request.at("mode").get<std::string>());
  if (!mode) throw Error::refused(EINVAL, "there is no such mode");
  return mode;
}

// {mode?} -> as compact, and {pages_tried, pages_rewritten, pages_unreadable}
Json recompress(const Call& call) {
  store::Store& store = call.filesystem.store();
  store.flush();
  const uint64_t before = store.totals().stored_bytes;
  const auto result =
      store.recompress(requested_mode(call.request), call.progress, [&](InodeId inode) {
        call.filesystem.tell_observer([&](CacheObserver& cache) { cache.status_changed({inode}); });
      });
  store.compact(call.progress);
  return {{"stored_bytes_before", before},
          {"stored_bytes", store.totals().stored_bytes},
          {"pages_tried", result.pages_tried},
          {"pages_rewritten", result.pages_rewritten},
          {"pages_unreadable", result.pages_unreadable}};
}

void announce_snapshot(Filesystem& filesystem, std::string_view name) {
  filesystem.tell_observer(
      [&](CacheObserver& cache) { cache.name_changed(kSnapshotsFolder, name); });
}

// {name} -> {}
Json create_snapshot(const Call& call) {
  const auto name = call.request.at("name").get<std::string>();
  call.filesystem.store().create_snapshot(name);
  announce_snapshot(call.filesystem, name);
  return Json::object();
}

// {name} -> {}
Json delete_snapshot(const Call& call) {
  const auto name = call.request.at("name").get<std::string>();
  call.filesystem.store().delete_snapshot(name);
  announce_snapshot(call.filesystem, name);
  return Json::object();
}

}  // namespace

void add_upkeep_operations(OperationTable& table) {
  using enum Operation::Access;
  table["compact"] = {write, compact};
  table["recompress"] = {write, recompress};
  table["snapshot.create"] = {write, create_snapshot};
  table["snapshot.delete"] = {write, delete_snapshot};
}

}  // namespace dictfs::fs::control
