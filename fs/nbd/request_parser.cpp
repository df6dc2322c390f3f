#include "fs/nbd/request_parser.h"

#include <utility>

namespace dictfs::fs::nbd {
namespace {

struct Rules {
  uint16_t flags = 0;  // Those allowed, beside the one that every command takes.
  bool changes = false;
  Outcome past_the_end = Outcome::invalid;
};

std::optional<Rules> rules_of(Command command) {
  switch (command) {
    case Command::read:
    case Command::flush:
    case Command::disconnect:
      return Rules{};
    case Command::write:
      return Rules{0, true, Outcome::no_space};
    case Command::trim:
      return Rules{0, true};
    case Command::write_zeroes:
      return Rules{kNoHole | kFastZero, true, Outcome::no_space};
    case Command::block_status:
      return Rules{kOneExtent};
  }
  return std::nullopt;
}

}  // namespace

std::optional<Request> RequestParser::consume(ByteView& input) {
  if (write_) return read_payload(input);
  if (!gather(header_, kRequestHeaderBytes, input)) return std::nullopt;
  std::optional<Request> request = read_header(ByteReader(header_));
  header_.clear();
  if (!request || request->command != Command::write) return request;
  if (request->length > kMaxPayloadBytes) {
    ended_ = true;
    return request;
  }
  write_ = std::move(request);
  return read_payload(input);
}

std::optional<Request> RequestParser::read_header(ByteReader in) {
  const auto magic = take<uint32_t>(in);
  Request request;
  request.flags = take<uint16_t>(in);
  request.command = take<Command>(in);
  request.cookie = take<uint64_t>(in);
  request.offset = take<uint64_t>(in);
  request.length = take<uint32_t>(in);
  ended_ = magic != kRequestMagic || request.command == Command::disconnect;
  if (ended_) return std::nullopt;
  request.verdict = judge(request);
  return request;
}

std::optional<Request> RequestParser::read_payload(ByteView& input) {
  if (write_->verdict != Outcome::done) {
    write_->length -= take_up_to(input, write_->length).size();
    return write_->length == 0 ? std::exchange(write_, std::nullopt) : std::nullopt;
  }
  // No page is split between pieces, so that a crash leaves each one old or new.
  const uint32_t length =
      write_->length <= kPieceBytes ? write_->length : kPieceBytes - write_->offset % kPageBytes;
  if (!gather(payload_, length, input)) return std::nullopt;
  Request piece = *write_;
  piece.length = length;
  piece.payload = std::exchange(payload_, {});
  piece.last_piece = length == write_->length;
  write_->offset += length;
  write_->length -= length;
  if (piece.last_piece) write_.reset();
  return piece;
}

Outcome RequestParser::judge(const Request& request) const {
  if (shutting_down_) return Outcome::shutting_down;
  const std::optional<Rules> rules = rules_of(request.command);
  if (!rules || (request.flags & ~(rules->flags | kForceUnitAccess)) != 0) return Outcome::invalid;
  if (rules->changes && agreement_.target->read_only) return Outcome::not_permitted;
  // Its range is reserved, and no reason to leave writes unsafe.
  if (request.command == Command::flush) return Outcome::done;
  const bool oversized = request.length > kMaxPayloadBytes;
  if (request.command == Command::write && oversized) return Outcome::invalid;
  const uint64_t size = agreement_.target->disk->size_bytes();
  if (request.offset > size || request.length > size - request.offset) return rules->past_the_end;
  if (request.command == Command::read && oversized) {
    return agreement_.structured_replies ? Outcome::too_long : Outcome::invalid;
  }
  if (request.command == Command::block_status &&
      (!agreement_.block_status || request.length == 0)) {
    return Outcome::invalid;
  }
  return Outcome::done;
}

}  // namespace dictfs::fs::nbd
