#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "base/descriptor.h"
#include "fs/control/operation.h"

namespace dictfs::fs::control {

// One call to the process that holds a store.
class Client {
 public:
  // Nothing if no process listens there. Throws if one may and the caller cannot reach it.
  static std::optional<Client> connect(const std::string& store_path);

  // {pid, activity, closing} of the process that listens there. Null if none does, or if it does
  // not answer within a few seconds.
  static Json status_of(const std::string& store_path);

  // Returns the reply, or throws the operation's error: ESHUTDOWN if the server was closing and did
  // not begin, ECONNRESET if it went away. `progress` is called several times a second even when
  // there is no news. If it throws ECANCELED, this cancels the work and waits for it to stop; any
  // other error ends the call at once.
  Json call(std::string_view operation, const Json& request, const ProgressCallback& progress,
            const NoticeCallback& on_notice = {});

 private:
  explicit Client(Descriptor socket) : socket_(std::move(socket)) {}

  void send(std::string_view bytes);
  // Nothing if no whole line arrives in a moment.
  std::optional<std::string> receive_line();

  Descriptor socket_;
  std::string received_;
  size_t searched_bytes_ = 0;  // So many at the start of received_ hold no newline.
};

}  // namespace dictfs::fs::control
