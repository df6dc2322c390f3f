#include "fs/import/item_stream.h"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace dictfs::fs {
namespace {

constexpr size_t kLengthBytes = 4;
constexpr size_t kBatchBytes = 256 * kKiB;
// Room for all the attributes that a file can have.
constexpr size_t kMaxItemBytes = 272 * kMiB;
constexpr int kTickMilliseconds = 100;

void send_all(int socket, ByteView bytes) {
  while (!bytes.empty()) {
    const ssize_t count =
        TEMP_FAILURE_RETRY(send(socket, bytes.data(), bytes.size(), MSG_NOSIGNAL));
    if (count < 0) throw Error::io(EPIPE, "cannot reach the process that holds the store");
    bytes = bytes.subspan(count);
  }
}

class Receiver {
 public:
  Receiver(int socket, FunctionRef<void()> tick) : socket_(socket), tick_(tick) {}

  // Valid until the next call.
  ByteView take(size_t length) {
    if (end_ - start_ < length) {
      std::copy(buffer_.data() + start_, buffer_.data() + end_, buffer_.data());
      end_ -= std::exchange(start_, 0);
      buffer_.resize(std::max(buffer_.size(), length + kBatchBytes));
      while (end_ < length) receive_some();
    }
    start_ += length;
    return ByteView(buffer_).subspan(start_ - length, length);
  }

 private:
  void receive_some() {
    tick_();
    pollfd readable{.fd = socket_, .events = POLLIN};
    if (poll(&readable, 1, kTickMilliseconds) <= 0) return;
    const ssize_t count = recv(socket_, &buffer_[end_], buffer_.size() - end_, MSG_DONTWAIT);
    if (count < 0 && (errno == EAGAIN || errno == EINTR)) return;
    if (count <= 0) throw Error::refused(ECANCELED, "the command that read the files has ended");
    end_ += count;
  }

  const int socket_;
  const FunctionRef<void()> tick_;
  Bytes buffer_;
  size_t start_ = 0;
  size_t end_ = 0;
};

}  // namespace

void send_items(int socket, FunctionRef<void(const TreeSink&)> feed) {
  Bytes batch;
  feed([&](const TreeItem& item) {
    const size_t start = batch.size();
    batch.resize(start + kLengthBytes);
    item.append_to(batch);
    put_fixed(MutableBytes(batch).subspan(start, kLengthBytes),
              batch.size() - start - kLengthBytes);
    if (batch.size() < kBatchBytes) return;
    send_all(socket, batch);
    batch.clear();
  });
  ByteWriter(batch).fixed(0, kLengthBytes);
  send_all(socket, batch);
}

void receive_items(int socket, const TreeSink& sink, FunctionRef<void()> tick) {
  Receiver in(socket, tick);
  while (const uint64_t length = ByteReader(in.take(kLengthBytes)).fixed(kLengthBytes)) {
    ByteReader::require(length <= kMaxItemBytes, "a file to import is malformed");
    sink(TreeItem::decode(in.take(length)));
  }
}

}  // namespace dictfs::fs
