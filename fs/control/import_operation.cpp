#include "fs/control/import_operation.h"

#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <future>
#include <nlohmann/json.hpp>

#include "fs/control/operations.h"
#include "fs/import/item_stream.h"

namespace dictfs::fs::control {
namespace {

constexpr const char* kOperation = "import";

// {path}, and the items on the stream -> {entries, bytes, unchanged, problems: [[path, text]]}
Json import_stream(const Call& call) {
  if (call.stream < 0) throw Error::refused(EINVAL, "no files came with the request");
  const ImportReport report = import_tree(
      call.filesystem, call.request.at("path").get<std::string>(), [&](const TreeSink& sink) {
        receive_items(call.stream, sink, [&] { call.progress({"importing"}); });
      });
  Json problems = Json::array();
  for (const auto& [path, text] : report.problems) problems.push_back(Json::array({path, text}));
  return {{"entries", report.entries},
          {"bytes", report.bytes},
          {"unchanged", report.unchanged},
          {"problems", std::move(problems)}};
}

}  // namespace

void add_import_operation(OperationTable& table) {
  table[kOperation] = {Operation::Access::write, import_stream};
}

ImportReport import_through(Client& holder, std::string_view path,
                            FunctionRef<void(const TreeSink&)> feed,
                            const ProgressCallback& progress) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    throw Error::io(errno, "cannot make a socket");
  const Descriptor ours(ends[0]);
  const Descriptor theirs(ends[1]);
  holder.attach_stream(theirs.get());
  // Whichever side fails first ends the other's wait.
  const auto hang_up = [&] { shutdown(ours.get(), SHUT_RDWR); };
  std::future<void> sender = std::async(std::launch::async, [&] {
    try {
      send_items(ours.get(), feed);
    } catch (...) {
      hang_up();
      throw;
    }
  });
  Json reply;
  try {
    reply = holder.call(kOperation, {{"path", path}}, progress);
  } catch (const Error&) {
    hang_up();
    try {
      sender.get();
    } catch (const Error& cause) {
      if (cause.code() != EPIPE) throw;
    }
    throw;
  }
  ImportReport report{reply.at("entries"), reply.at("bytes"), reply.at("unchanged")};
  for (const Json& problem : reply.at("problems")) {
    report.problems.push_back({problem.at(0), problem.at(1)});
  }
  return report;
}

}  // namespace dictfs::fs::control
