#include "fs/nbd/serving.h"

#include <fmt/core.h>

#include <cerrno>
#include <condition_variable>
#include <deque>
#include <nlohmann/json.hpp>

#include "fs/nbd/file_disk.h"
#include "fs/nbd/server.h"

namespace dictfs::fs::nbd {
namespace {

using control::Json;

// {socket_path | tcp_address, names, size_bytes?, read_only} -> a notice {name, size_bytes, uri}
// for each export, and once cancelled {failure?}. A failure is part of the reply because a client
// takes any error after its cancellation for the cancellation.
constexpr std::string_view kOperation = "serve";

Json encode(const Offer& offer) {
  Json request = {{"names", offer.names}, {"read_only", offer.read_only}};
  if (offer.size_bytes) request["size_bytes"] = *offer.size_bytes;
  if (offer.tcp_address) {
    request["tcp_address"] = offer.tcp_address->text();
  } else {
    request["socket_path"] = offer.socket_path;
  }
  return request;
}

Offer decode(const Json& request) {
  Offer offer{.socket_path = request.value("socket_path", ""),
              .names = request.at("names").get<std::vector<std::string>>(),
              .read_only = request.at("read_only").get<bool>()};
  if (request.contains("size_bytes")) offer.size_bytes = request["size_bytes"].get<uint64_t>();
  if (request.contains("tcp_address")) {
    offer.tcp_address = TcpAddress::parse(request["tcp_address"].get<std::string>());
  }
  return offer;
}

void wait_for(const std::stop_token& stop) {
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any().wait(lock, stop, [] { return false; });
}

// The store's owner may call, and must not get sockets made with another user's rights.
void require_own_store(const control::Call& call) {
  if (!call.is_own_store) {
    throw Error::refused(EPERM,
                         "the store is held by a process of a user who does not own it; unmount it "
                         "first");
  }
}

Json run_operation(const control::Call& call) {
  require_own_store(call);
  const Offer offer = decode(call.request);
  bool began = false;
  const auto tell_caller = [&](const Offered& offered) {
    began = true;
    call.notify({{"name", offered.name}, {"size_bytes", offered.size_bytes}, {"uri", offered.uri}});
  };
  try {
    serve(call.filesystem, offer.listen(), offer, tell_caller, call.stop);
  } catch (const Error& error) {
    if (!began) throw;
    return {{"failure", error.what()}};
  }
  return Json::object();
}

}  // namespace

void serve(Filesystem& filesystem, const Listener& listener, const Offer& offer,
           const OfferedCallback& on_offered, const std::stop_token& stop) {
  std::deque<FileDisk> disks;
  std::vector<Export> exports;
  for (const std::string& name : offer.names) {
    try {
      disks.emplace_back(filesystem, name, FileDisk::Settings{offer.size_bytes, offer.read_only});
    } catch (const Error& error) {
      throw error.within(fmt::format("export \"{}\"", name));
    }
    exports.push_back({name, &disks.back(), offer.read_only});
  }
  {
    const Server server(listener, exports);
    for (const Export& offered : exports) {
      on_offered({offered.name, offered.disk->size_bytes(), listener.uri_of(offered.name)});
    }
    wait_for(stop);
  }
  try {
    for (FileDisk& disk : disks) disk.flush();
  } catch (const Error& error) {
    throw error.within("the last commit failed, so writes since the last flush may be lost");
  }
}

void add_serve_operation(control::OperationTable& table) {
  table.emplace(kOperation, control::Operation{control::Operation::Access::write, run_operation});
}

void serve_through(control::Client& holder, const Offer& offer, const OfferedCallback& on_offered,
                   const ProgressCallback& progress) {
  const Json reply = holder.call(kOperation, encode(offer), progress, [&](const Json& notice) {
    on_offered({notice.at("name").get<std::string>(), notice.at("size_bytes").get<uint64_t>(),
                notice.at("uri").get<std::string>()});
  });
  if (reply.contains("failure")) throw Error::refused(EIO, reply["failure"].get<std::string>());
}

}  // namespace dictfs::fs::nbd
