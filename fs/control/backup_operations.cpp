// Operations for backups: the cost of snapshots, their differences, clones, and streams.
#include <fmt/core.h>
#include <poll.h>
#include <sys/socket.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "fs/clone.h"
#include "fs/control/operations.h"
#include "fs/receive.h"
#include "store/backup/diff.h"
#include "store/backup/exclusive_bytes.h"
#include "store/backup/send.h"

namespace dictfs::fs::control {
namespace {

constexpr int kWaitMilliseconds = 100;

// The call's socket for bulk data. A wait for it can be cancelled like any other work.
class Channel {
 public:
  explicit Channel(const Call& call) : call_(call) {
    if (call.stream < 0) throw Error::refused(EINVAL, "the request came without a stream");
  }

  ProgressCallback progress() {
    return [this](const Progress& progress) { call_.progress(latest_ = progress); };
  }
  void write(ByteView bytes) {
    while (!bytes.empty()) {
      bytes = bytes.subspan(transfer(POLLOUT, [&] {
        return ::send(call_.stream, bytes.data(), bytes.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
      }));
    }
  }
  size_t read(MutableBytes out) {
    return transfer(POLLIN,
                    [&] { return recv(call_.stream, out.data(), out.size(), MSG_DONTWAIT); });
  }

 private:
  size_t transfer(short event, FunctionRef<ssize_t()> attempt) {
    while (true) {
      if (const ssize_t count = attempt(); count >= 0) return count;
      if (errno != EAGAIN && errno != EINTR) throw Error::refused(EPIPE, "the stream was closed");
      pollfd ready{.fd = call_.stream, .events = event};
      poll(&ready, 1, kWaitMilliseconds);
      call_.progress(latest_);
    }
  }

  const Call& call_;
  Progress latest_;
};

std::optional<std::string> optional_text(const Json& request, const char* key) {
  return request.contains(key) ? std::optional(request.at(key).get<std::string>()) : std::nullopt;
}

bool flag(const Json& request, const char* key) {
  return request.contains(key) && request.at(key).get<bool>();
}

// {sizes?} -> {snapshots: [{name, uuid, created, inodes, received, exclusive_bytes?}]}, in the
// order in which the store got them
Json list_snapshots(const Call& call) {
  store::Store& store = call.filesystem.store();
  const bool with_sizes = flag(call.request, "sizes");
  std::map<store::SnapshotId, uint64_t> sizes;
  if (with_sizes) sizes = store::exclusive_bytes(store, call.progress);
  Json snapshots = Json::array();
  for (const auto& [id, info] : store.snapshots()) {
    snapshots.push_back({{"name", info.name},
                         {"uuid", to_string(info.uuid)},
                         {"created", info.created.seconds},
                         {"inodes", info.inode_count},
                         {"received", info.is_received}});
    if (with_sizes) snapshots.back()["exclusive_bytes"] = sizes[id];
  }
  return {{"snapshots", std::move(snapshots)}};
}

// {names} -> {}
Json delete_snapshots(const Call& call) {
  const Json& names = call.request.at("names");
  Progress deleted{"deleting snapshots", 0, names.size(), Progress::Unit::items};
  for (const std::string& name : names.get<std::vector<std::string>>()) {
    call.progress(deleted);
    call.filesystem.store().delete_snapshot(name);
    call.filesystem.tell_observer(
        [&](CacheObserver& cache) { cache.name_changed(kSnapshotsFolder, name); });
    ++deleted.done;
  }
  return Json::object();
}

const char* type_name(uint32_t type) {
  if (S_ISREG(type)) return "file";
  if (S_ISDIR(type)) return "directory";
  return S_ISLNK(type) ? "symlink" : "special";
}

// {old, new?} -> {changes: [{change, path, type, from?}]}
Json diff(const Call& call) {
  constexpr std::array kKinds = {"removed", "renamed", "added", "changed"};
  store::Store& store = call.filesystem.store();
  const auto from = store.find_snapshot(call.request.at("old").get<std::string>()).first;
  const auto name = optional_text(call.request, "new");
  const auto to = name ? store.find_snapshot(*name).first : store::SnapshotId::live;
  Json changes = Json::array();
  for (const store::Difference& one : store::diff(store, from, to, call.progress)) {
    changes.push_back({{"change", kKinds.at(store::number(one.kind))},
                       {"path", one.path},
                       {"type", type_name(one.type)}});
    if (!one.old_path.empty()) changes.back()["from"] = one.old_path;
  }
  return {{"changes", std::move(changes)}};
}

// {source, destination} -> {inodes, bytes}
Json clone(const Call& call) {
  const auto result = fs::clone(call.filesystem, call.request.at("source").get<std::string>(),
                                call.request.at("destination").get<std::string>(), call.progress);
  return {{"inodes", result.inodes}, {"bytes", result.bytes}};
}

// {name, from?, resume?, skip_damaged?, all_sharing?} and a stream
//   -> {stream_bytes, skipped: [{path, offset, length}]}
Json send(const Call& call) {
  store::SendRequest request{.name = call.request.at("name").get<std::string>(),
                             .parent = optional_text(call.request, "from"),
                             .skips_damaged = flag(call.request, "skip_damaged"),
                             .finds_all_sharing = flag(call.request, "all_sharing")};
  if (const auto token = optional_text(call.request, "resume")) {
    request.resume_at = store::stream::Mark::from_token(*token);
  }
  Channel channel(call);
  const auto result = store::send(
      call.filesystem.store(), request, [&](ByteView bytes) { channel.write(bytes); },
      channel.progress());
  Json skipped = Json::array();
  for (const auto& [path, range] : result.skipped) {
    skipped.push_back({{"path", path}, {"offset", range.offset}, {"length", range.length}});
  }
  return {{"stream_bytes", result.stream_bytes}, {"skipped", std::move(skipped)}};
}

Error with_next_step(store::Store& store, const Error& error) {
  const int code = error.code();
  const bool can_go_on =
      code == EBADMSG || code == EBUSY || code == EAGAIN || error.is_out_of_space();
  const auto unfinished = can_go_on ? store::unfinished_receive(store) : std::nullopt;
  if (!unfinished) return error;
  return Error::refused(
      code,
      fmt::format("{}; what has arrived of \"{}\" is kept: repeat the send with \"--resume {}\", "
                  "or free it with \"dictfs receive --abort\"",
                  error.what(), unfinished->name, unfinished->start.token()));
}

// {name?, force?} and a stream -> {name, uuid, live, stream_bytes, missing_pages}
Json receive(const Call& call) {
  Channel channel(call);
  try {
    const auto result = fs::receive(
        call.filesystem, [&](MutableBytes out) { return channel.read(out); },
        {.name = optional_text(call.request, "name"), .force = flag(call.request, "force")},
        channel.progress());
    return {{"name", result.snapshot.name},
            {"uuid", to_string(result.snapshot.uuid)},
            {"live", result.is_live},
            {"stream_bytes", result.stream_bytes},
            {"missing_pages", result.missing_pages}};
  } catch (const Error& error) {
    throw with_next_step(call.filesystem.store(), error);
  }
}

// {} -> {unfinished: null or {name, uuid, from, token}}
Json unfinished_receive(const Call& call) {
  const auto header = store::unfinished_receive(call.filesystem.store());
  if (!header) return {{"unfinished", nullptr}};
  return {{"unfinished",
           {{"name", header->name},
            {"uuid", to_string(header->uuid)},
            {"from", header->parent.is_nil() ? Json() : Json(header->parent_name)},
            {"token", header->start.token()}}}};
}

// {} -> {}
Json abort_receive(const Call& call) {
  fs::abort_receive(call.filesystem);
  return Json::object();
}

}  // namespace

void add_backup_operations(OperationTable& table) {
  using enum Operation::Access;
  table["snapshot.list"] = {read, list_snapshots};
  table["snapshot.delete_all"] = {write, delete_snapshots};
  table["snapshot.diff"] = {read, diff};
  table["clone"] = {write, clone};
  table["send"] = {read, send};
  table["receive"] = {write, receive};
  table["receive.unfinished"] = {read, unfinished_receive};
  table["receive.abort"] = {write, abort_receive};
}

}  // namespace dictfs::fs::control
