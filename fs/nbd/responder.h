#pragma once

#include <span>

#include "fs/nbd/request_parser.h"

namespace dictfs::fs::nbd {

// Carries requests out on a disk and appends their replies to `out`. A disk's failure becomes an
// error reply. The const functions are thread-safe.
class Responder {
 public:
  explicit Responder(const Agreement& agreement)
      : target_(*agreement.target), structured_(agreement.structured_replies) {}

  // A reply without data.
  void reply(const Request& request, Outcome outcome, Bytes& out) const;
  // For block status, and reads of up to one piece.
  void answer_query(const Request& request, Bytes& out) const;

  enum class ReadState { unfinished, finished, must_hang_up };
  // Answers the piece of a read that starts `done_bytes` in. No other reply may come between the
  // pieces.
  ReadState answer_piece(const Request& request, uint32_t done_bytes, Bytes& out) const;

  // For writes, trims, zeroings and flushes, which must be given in the order of their arrival.
  // Those that ask for durability share one flush.
  void answer_changes(std::span<const Request> requests, Bytes& out);

 private:
  template <typename Step>
  Outcome attempt(Step step) const;
  Outcome check_readable(const Request& request) const;
  void answer_block_status(const Request& request, Bytes& out) const;
  void apply(const Request& request) const;

  const Export& target_;
  const bool structured_;
  Outcome earlier_pieces_ = Outcome::done;
};

}  // namespace dictfs::fs::nbd
