// The server's side of one conversation in protocol.h.
#pragma once

#include <utility>
// Asio 1.74 needs <utility> first.
#include <boost/asio/io_context.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/steady_timer.hpp>
#include <deque>
#include <memory>
#include <set>
#include <string>

#include "base/descriptor.h"
#include "fs/control/call_threads.h"
#include "fs/control/operation.h"
#include "fs/control/server.h"

namespace dictfs::fs::control {

class Connection;

// What the connections of one server share.
struct ServerState {
  Filesystem& filesystem;
  const OperationTable operations;
  const Purpose purpose;
  const Descriptor folder;
  const bool is_writer;

  boost::asio::io_context context{1};
  // For the thread that runs `context` alone. A connection takes itself out when it closes.
  std::set<std::shared_ptr<Connection>> connections;
  CallThreads calls;
};

// One client. All but run_call() happens on the server's thread, which never waits for a client.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  using Socket = boost::asio::local::stream_protocol::socket;

  // A client that has come through the store's folder need not prove that it can reach it.
  Connection(ServerState& server, Socket socket, bool reaches_store)
      : server_(server),
        socket_(std::move(socket)),
        deadline_(server.context),
        reaches_store_(reaches_store) {}

  // Reads the request, answers it and closes.
  void serve();
  // Answers with an error and closes, unless an answer has been given.
  void refuse(int code, const std::string& message);
  // `outcome` is the encoded answer for a client that awaits the close.
  void on_server_end(const std::string& outcome);

 private:
  void read_request();
  void dispatch(Json message);
  Json status() const;
  void watch_for_hangup();
  void run_call(const Operation& operation, const Json& request);

  void send_if_idle(std::string line);
  void send(std::string line);
  // Sends the last line, and then closes.
  void conclude(std::string line);
  void write_next();
  void close_after(std::chrono::seconds delay);
  void close();

  ServerState& server_;
  Socket socket_;
  boost::asio::steady_timer deadline_;
  bool reaches_store_;
  Descriptor stream_;
  std::stop_source cancel_;
  std::string input_;
  char unexpected_byte_ = 0;
  std::deque<std::string> output_;  // The first is being written.
  bool awaits_close_ = false;
  bool concluded_ = false;
};

}  // namespace dictfs::fs::control
