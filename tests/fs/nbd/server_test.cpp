#include "fs/nbd/server.h"

#include <gtest/gtest.h>
#include <sys/un.h>

#include <atomic>
#include <cerrno>
#include <future>
#include <thread>

#include "tests/fs/nbd/memory_disk.h"
#include "tests/support/nbd_messages.h"
#include "tests/support/test_store.h"

namespace dictfs::fs::nbd::client {
namespace {

using namespace std::chrono_literals;

constexpr size_t kHelloBytes = 18;
constexpr size_t kSimpleReplyBytes = 16;

class Client {
 public:
  explicit Client(const std::string& path) : socket_(socket(AF_UNIX, SOCK_STREAM, 0)) {
    const timeval patience{.tv_sec = 20};
    setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    sockaddr_un address{.sun_family = AF_UNIX};
    path.copy(address.sun_path, sizeof address.sun_path - 1);
    EXPECT_EQ(connect(socket_.get(), reinterpret_cast<sockaddr*>(&address), sizeof address), 0);
  }

  void say(ByteView bytes) const {
    EXPECT_EQ(send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL), std::ssize(bytes));
  }
  // How many of `count` bytes come before the server hangs up.
  size_t hear(size_t count) const {
    Bytes bytes(count);
    const ssize_t heard = recv(socket_.get(), bytes.data(), count, MSG_WAITALL);
    EXPECT_FALSE(heard < 0 && errno == EAGAIN) << "the server is silent";
    return std::max<ssize_t>(heard, 0);
  }
  bool can_read() const {
    say(request(Command::read, 0, 1));
    return hear(kSimpleReplyBytes + 1) == kSimpleReplyBytes + 1;
  }

 private:
  Descriptor socket_;
};

class NbdServer : public testing::Test {
 protected:
  void start(const ServerLimits& limits = {}) {
    server.emplace(listener, std::vector<Export>{{"disk", &disk}}, limits);
  }
  Client open() const {
    constexpr size_t kSizeAndFlagsBytes = 10;
    Client client(path);
    client.say(join({hello(), option(Option::export_name)}));
    EXPECT_EQ(client.hear(kHelloBytes + kSizeAndFlagsBytes), kHelloBytes + kSizeAndFlagsBytes);
    return client;
  }

  test::TempFolder folder;
  std::string path = folder.path() + "/socket";
  MemoryDisk disk{Bytes(4 * kMiB)};
  Listener listener{path};
  std::optional<Server> server;
};

TEST_F(NbdServer, ASlowFlushHoldsUpNoReadAndNoOtherClientsWrite) {
  std::promise<void> flush_may_end;
  disk.before = [wait = flush_may_end.get_future().share()](std::string_view call, uint64_t) {
    if (call == "flush") wait.wait();
  };
  start();
  const Client flusher = open();
  flusher.say(request(Command::flush));
  EXPECT_TRUE(flusher.can_read());
  const Client writer = open();
  writer.say(write(0, Bytes(1)));
  EXPECT_EQ(writer.hear(kSimpleReplyBytes), kSimpleReplyBytes);
  flush_may_end.set_value();
  EXPECT_EQ(flusher.hear(kSimpleReplyBytes), kSimpleReplyBytes);
}

TEST_F(NbdServer, SlowReadsOfOneClientOverlap) {
  constexpr size_t kReads = 24;
  std::atomic<int> reading = 0;
  std::atomic<bool> overlapped = false;
  disk.before = [&](std::string_view /*call*/, uint64_t /*offset*/) {
    if (++reading > 1) overlapped = true;
    std::this_thread::sleep_for(50ms);
    --reading;
  };
  start();
  const Client client = open();
  Bytes reads;
  for (size_t i = 0; i < kReads; ++i) ByteWriter(reads).bytes(request(Command::read, i, 1));
  client.say(reads);
  EXPECT_EQ(client.hear(kReads * (kSimpleReplyBytes + 1)), kReads * (kSimpleReplyBytes + 1));
  EXPECT_TRUE(overlapped);
}

TEST_F(NbdServer, StalledClientsHoldUpNeitherOthersNorTheShutdown) {
  start({.shutdown_time = 50ms});
  const Client silent(path);
  const Client deaf = open();
  for (int i = 0; i < 20; ++i) deaf.say(request(Command::read, 0, 4 * kMiB));
  const Client halfway = open();
  halfway.say(request(Command::write, 0, 100));
  EXPECT_TRUE(open().can_read());
  server.reset();
  EXPECT_EQ(halfway.hear(1), 0);
}

TEST_F(NbdServer, ShutdownAnswersTheRequestsThatHaveArrived) {
  constexpr size_t kWrites = 50;
  disk.before = [](std::string_view /*call*/, uint64_t) { std::this_thread::sleep_for(1ms); };
  start({.shutdown_time = 60s});
  const Client client = open();
  for (size_t i = 0; i < kWrites; ++i) client.say(write(i, as_bytes("x")));
  server.reset();
  EXPECT_EQ(client.hear(kMiB), kWrites * kSimpleReplyBytes);
  EXPECT_EQ(as_text(disk.content).find_first_not_of('x'), kWrites);
}

TEST_F(NbdServer, AtTheLimitOnlyAClientThatIsStillNegotiatingMakesWay) {
  start({.connections = 2});
  const Client first = open();
  const Client idler(path);
  const Client second = open();
  EXPECT_LE(idler.hear(kMiB), kHelloBytes);
  EXPECT_EQ(Client(path).hear(1), 0);
  EXPECT_TRUE(first.can_read());
  EXPECT_TRUE(second.can_read());
}

TEST_F(NbdServer, OnlyTheHandshakeHasADeadline) {
  start({.handshake_time = 500ms});
  const Client client = open();
  EXPECT_EQ(Client(path).hear(kMiB), kHelloBytes);
  EXPECT_TRUE(client.can_read());
}

}  // namespace
}  // namespace dictfs::fs::nbd::client
