// Work that the tools ask of a store, by name. The same code runs inside the tool when the store is
// free, and behind the control socket when a mount or a server holds it.
#pragma once

#include <functional>
#include <map>
#include <nlohmann/json_fwd.hpp>
#include <stop_token>
#include <string>

#include "base/progress.h"

namespace dictfs::fs {
class Filesystem;
}

namespace dictfs::fs::control {

// Its strings, keys included, may hold any bytes.
using Json = nlohmann::json;

using NoticeCallback = std::function<void(const Json&)>;

struct Call {
  Filesystem& filesystem;
  const Json& request;
  // Throws Error::refused(ECANCELED) once the caller has gone or the server is stopping.
  ProgressCallback progress;
  // The same news, for an operation that sleeps. Only calls through the socket get it.
  std::stop_token stop;
  // Tells the caller something ahead of the reply. Notices are queued, so send only a few.
  NoticeCallback notify;
  // Whether this process runs as the owner of the store's folder. Only calls through the socket
  // get it.
  bool is_own_store = false;
  // A socket for bulk data, if the caller has given one.
  int stream = -1;
};

struct Operation {
  enum class Access { read, write };

  Access access = Access::read;
  // Returns the reply or throws. Several calls may run at once, each on its own thread.
  std::function<Json(const Call&)> run;
};

using OperationTable = std::map<std::string, Operation, std::less<>>;

// The operations that every store offers. A front end may add its own.
OperationTable standard_operations();

// Throws a refusal (ENOSYS) if there is none.
const Operation& find_operation(const OperationTable& table, std::string_view name);

}  // namespace dictfs::fs::control
