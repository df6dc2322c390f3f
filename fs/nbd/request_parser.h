#pragma once

#include <optional>

#include "fs/nbd/handshake.h"

namespace dictfs::fs::nbd {

// Longer reads and writes are done piece by piece, which bounds what one request makes us hold.
inline constexpr uint32_t kPieceBytes = 2 * kMiB;

struct Request {
  Command command = Command::read;
  uint16_t flags = 0;
  uint64_t cookie = 0;
  uint64_t offset = 0;
  uint32_t length = 0;
  // Anything else is the answer, and the request is not to be carried out.
  Outcome verdict = Outcome::done;
  Bytes payload;
  bool last_piece = true;

  bool is_query() const { return command == Command::read || command == Command::block_status; }
};

// Turns untrusted bytes, in pieces of any size, into requests that have been checked against the
// export. A long write comes as consecutive requests.
class RequestParser {
 public:
  explicit RequestParser(const Agreement& agreement) : agreement_(agreement) {}

  // Consumes `input` up to the end of one request at most. Not to be called after the end.
  std::optional<Request> consume(ByteView& input);
  // Requests that begin from now on are refused.
  void shut_down() { shutting_down_ = true; }

  bool between_requests() const { return header_.empty() && !write_; }
  // The client has said goodbye, or something after which the next request cannot be found.
  bool ended() const { return ended_; }

 private:
  std::optional<Request> read_header(ByteReader in);
  std::optional<Request> read_payload(ByteView& input);
  Outcome judge(const Request& request) const;

  Agreement agreement_;
  Bytes header_;
  std::optional<Request> write_;  // What is left of the write whose payload is arriving.
  Bytes payload_;
  bool shutting_down_ = false;
  bool ended_ = false;
};

}  // namespace dictfs::fs::nbd
