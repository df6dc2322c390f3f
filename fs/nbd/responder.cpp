#include "fs/nbd/responder.h"

#include <cerrno>
#include <utility>
#include <vector>

#include "base/log.h"

namespace dictfs::fs::nbd {
namespace {

constexpr size_t kMaxExtents = 4096;

void put_chunk_header(Bytes& out, const Request& request, Chunk type, size_t length,
                      bool last = true) {
  put(out, kChunkMagic, last ? kLastChunk : uint16_t{0}, type, request.cookie,
      static_cast<uint32_t>(length));
}

}  // namespace

template <typename Step>
Outcome Responder::attempt(Step step) const {
  try {
    step();
    return Outcome::done;
  } catch (const Error& error) {
    if (error.is_out_of_space() || error.code() == EFBIG) return Outcome::no_space;
    if (error.kind() != Error::Kind::refused) {
      log_error("export {}: {}; stop serving and run \"dictfs fsck\"", target_.name, error.what());
    }
    return Outcome::io_error;
  } catch (const std::bad_alloc&) {
    return Outcome::no_memory;
  } catch (const std::exception& error) {
    log_error("export {}: internal error: {}", target_.name, error.what());
    return Outcome::io_error;
  }
}

void Responder::reply(const Request& request, Outcome outcome, Bytes& out) const {
  if (!structured_ || !request.is_query()) {
    put(out, kSimpleReplyMagic, outcome, request.cookie);
  } else if (outcome == Outcome::done) {
    put_chunk_header(out, request, Chunk::none, 0);
  } else {
    constexpr uint16_t kMessageBytes = 0;
    put_chunk_header(out, request, Chunk::error, sizeof outcome + sizeof kMessageBytes);
    put(out, outcome, kMessageBytes);
  }
}

void Responder::answer_query(const Request& request, Bytes& out) const {
  if (request.command == Command::block_status) {
    answer_block_status(request, out);
  } else if (request.length == 0) {
    reply(request, Outcome::done, out);
  } else {
    answer_piece(request, 0, out);
  }
}

Responder::ReadState Responder::answer_piece(const Request& request, uint32_t done_bytes,
                                             Bytes& out) const {
  const uint64_t offset = request.offset + done_bytes;
  const uint32_t length = std::min(kPieceBytes, request.length - done_bytes);
  const bool last = done_bytes + length == request.length;
  const size_t start = out.size();
  Outcome outcome = Outcome::done;
  if (structured_) {
    put_chunk_header(out, request, Chunk::data, sizeof offset + length, last);
    put(out, offset);
  } else if (done_bytes == 0) {
    // A simple reply cannot report an error once it has begun, so a long one is tried out first.
    if (!last) outcome = check_readable(request);
    reply(request, Outcome::done, out);
  }
  if (outcome == Outcome::done) outcome = attempt([&] { target_.disk->read(offset, length, out); });
  if (outcome == Outcome::done) return last ? ReadState::finished : ReadState::unfinished;
  out.resize(start);
  if (!structured_ && done_bytes > 0) return ReadState::must_hang_up;
  reply(request, outcome, out);
  return ReadState::finished;
}

Outcome Responder::check_readable(const Request& request) const {
  return attempt([&] {
    Bytes piece;
    for (uint32_t done = kPieceBytes; done < request.length; done += kPieceBytes) {
      piece.clear();
      target_.disk->read(request.offset + done, std::min(kPieceBytes, request.length - done),
                         piece);
    }
  });
}

void Responder::answer_block_status(const Request& request, Bytes& out) const {
  std::vector<DiskExtent> extents;
  const Outcome outcome = attempt([&] {
    extents = target_.disk->extents(request.offset, request.length,
                                    (request.flags & kOneExtent) != 0 ? 1 : kMaxExtents);
  });
  if (outcome != Outcome::done) {
    reply(request, outcome, out);
    return;
  }
  put_chunk_header(out, request, Chunk::block_status, (1 + 2 * extents.size()) * sizeof(uint32_t));
  put(out, kAllocationContextId);
  for (const DiskExtent& extent : extents) {
    put(out, static_cast<uint32_t>(extent.length_bytes), extent.hole ? kExtentIsHoleOfZeros : 0);
  }
}

void Responder::apply(const Request& request) const {
  if (request.command == Command::flush || request.length == 0) return;
  if (request.command == Command::write) {
    target_.disk->write(request.offset, request.payload);
  } else {
    target_.disk->zero(request.offset, request.length);
  }
}

void Responder::answer_changes(std::span<const Request> requests, Bytes& out) {
  std::vector<const Request*> awaiting_flush;
  for (const Request& request : requests) {
    Outcome outcome = std::exchange(earlier_pieces_, Outcome::done);
    if (outcome == Outcome::done) outcome = attempt([&] { apply(request); });
    const bool durable =
        request.command == Command::flush || (request.flags & kForceUnitAccess) != 0;
    if (!request.last_piece) {
      earlier_pieces_ = outcome;
    } else if (durable && outcome == Outcome::done) {
      awaiting_flush.push_back(&request);
    } else {
      reply(request, outcome, out);
    }
  }
  if (awaiting_flush.empty()) return;
  const Outcome outcome = attempt([&] { target_.disk->flush(); });
  for (const Request* request : awaiting_flush) reply(*request, outcome, out);
}

}  // namespace dictfs::fs::nbd
