#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

#include "base/descriptor.h"
#include "fs/control/operation.h"
#include "fs/control/rendezvous.h"

namespace dictfs::fs::control {

// One call to the process that holds a store.
class Client {
 public:
  // To the store's writer. Nothing if there is none. Throws if there may be one and the caller
  // cannot reach it.
  static std::optional<Client> connect(const std::string& store_path);
  // Nothing unless the name is held by root, the caller's own user or `owner`.
  static std::optional<Client> connect(const AbstractName& name, uid_t owner);

  // The status() of the store's writer. Null if there is none, or if it does not answer within a
  // few seconds.
  static Json status_of(const std::string& store_path);

  // The reply to kStatusOperation, with the pid that the process has in the caller's namespace, or
  // 0. Throws as call() does, or ETIMEDOUT.
  Json status(std::chrono::seconds patience);

  // Has the next call take along a socket for bulk data, which the operation gets as Call::stream.
  // It must stay open until the call has returned.
  void attach_stream(int socket) { stream_ = socket; }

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
  Descriptor store_folder_;  // If set, it goes with the request as proof.
  int stream_ = -1;
  std::string received_;
  size_t searched_bytes_ = 0;  // So many at the start of received_ hold no newline.
};

}  // namespace dictfs::fs::control
