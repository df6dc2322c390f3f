#include "fs/nbd/server.h"

#include <gtest/gtest.h>
#include <sys/un.h>

#include <atomic>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <future>
#include <thread>

#include "fs/nbd/file_disk.h"
#include "tests/fs/nbd/memory_disk.h"
#include "tests/support/nbd_messages.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::fs::nbd::client {
namespace {

using namespace std::chrono_literals;
using test::errno_of;

constexpr size_t kGreetingBytes = 18;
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
    EXPECT_EQ(client.hear(kGreetingBytes + kSizeAndFlagsBytes),
              kGreetingBytes + kSizeAndFlagsBytes);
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
  EXPECT_LE(idler.hear(kMiB), kGreetingBytes);
  EXPECT_EQ(Client(path).hear(1), 0);
  EXPECT_TRUE(first.can_read());
  EXPECT_TRUE(second.can_read());
}

TEST_F(NbdServer, OnlyTheHandshakeHasADeadline) {
  start({.handshake_time = 500ms});
  const Client client = open();
  EXPECT_EQ(Client(path).hear(kMiB), kGreetingBytes);
  EXPECT_TRUE(client.can_read());
}

TEST(NbdListener, ItsSocketIsPrivateAndGoesWithIt) {
  const test::TempFolder folder;
  const std::string path = folder.path() + "/a socket";
  {
    const Listener listener(path);
    EXPECT_EQ(std::filesystem::status(path).permissions(), std::filesystem::perms{0600});
    EXPECT_EQ(listener.uri_of("a&b"), "nbd+unix:///a%26b?socket=" + folder.path() + "/a%20socket");
    EXPECT_EQ(errno_of([&] { const Listener second(path); }), EADDRINUSE);
  }
  EXPECT_FALSE(std::filesystem::exists(path));
}

TEST(NbdListener, ReplacesADeadSocketButNoOtherFile) {
  const test::TempFolder folder;
  const std::string path = folder.path() + "/socket";
  ASSERT_EQ(mknod(path.c_str(), S_IFSOCK | 0600, 0), 0);
  EXPECT_EQ(errno_of([&] { const Listener listener(path); }), 0);
  std::ofstream(path) << "precious";
  EXPECT_EQ(errno_of([&] { const Listener listener(path); }), EADDRINUSE);
  EXPECT_TRUE(std::filesystem::is_regular_file(path));
  EXPECT_EQ(errno_of([&] { const Listener listener(path + std::string(108, 'x')); }), EINVAL);
}

// Only text is handled here: nothing is bound.
TEST(NbdTcpAddress, TellsLoopbackFromTheRest) {
  for (const char* text : {"127.0.0.1:10809", "127.9.9.9:0", "localhost:1", "[::1]:65535"}) {
    EXPECT_TRUE(TcpAddress::parse(text).is_loopback()) << text;
  }
  for (const char* text : {"0.0.0.0:1", "[::]:1", "192.0.2.127:1", "[2001:db8::1]:1"}) {
    EXPECT_FALSE(TcpAddress::parse(text).is_loopback()) << text;
    EXPECT_EQ(TcpAddress::parse(text).text(), text);
  }
  for (const char* text : {"", "10809", ":1", "localhost", "localhost:65536", "localhost:-1",
                           "::1:1", "[127.0.0.1]:1", "127.0.0.1.invalid:1"}) {
    EXPECT_EQ(errno_of([&] { TcpAddress::parse(text); }), EINVAL) << text;
  }
}

class NbdFileDisk : public testing::Test {
 protected:
  int errno_of_opening(std::string_view path, const FileDisk::Settings& settings = {}) {
    return errno_of([&] { const FileDisk disk(store.fs(), path, settings); });
  }

  test::TestStore store;
};

TEST_F(NbdFileDisk, MakesAndGrowsItsFileButNeverShrinksIt) {
  EXPECT_EQ(FileDisk(store.fs(), "disk", {kMiB}).size_bytes(), kMiB);
  EXPECT_EQ(FileDisk(store.fs(), "disk", {2 * kMiB}).size_bytes(), 2 * kMiB);
  EXPECT_EQ(FileDisk(store.fs(), "disk", {1}).size_bytes(), 2 * kMiB);
  EXPECT_EQ(FileDisk(store.fs(), "disk", {4 * kMiB, true}).size_bytes(), 2 * kMiB);
  EXPECT_EQ(store.status("disk").inode.size, 2 * kMiB);
  EXPECT_EQ(store.status("disk").inode.mode, S_IFREG | 0600);
}

TEST_F(NbdFileDisk, RefusesWhatCannotBeADisk) {
  store.create("folder", S_IFDIR | 0755);
  store.write("folder/file", Bytes(1, 1));
  store.store().snapshots().create("old");
  EXPECT_EQ(errno_of_opening("folder", {kMiB}), EINVAL);
  EXPECT_EQ(errno_of_opening("missing"), ENOENT);
  EXPECT_EQ(errno_of_opening("missing", {kMiB, true}), ENOENT);
  EXPECT_EQ(errno_of_opening("missing/file", {kMiB}), ENOENT);
  EXPECT_EQ(errno_of_opening(".snapshots/old/folder/file"), EROFS);
  EXPECT_EQ(errno_of_opening(".snapshots/old/folder/file", {.read_only = true}), 0);
}

TEST_F(NbdFileDisk, KeepsTheFileToItself) {
  const FileId file{store.create("disk")};
  {
    const FileDisk disk(store.fs(), "disk", {});
    EXPECT_EQ(errno_of([&] { store.fs().holds().open(file, false); }), EBUSY);
  }
  store.fs().holds().open(file, false);
  EXPECT_EQ(errno_of_opening("disk", {kMiB}), EBUSY);
  EXPECT_EQ(store.status("disk").inode.size, 0);
}

TEST_F(NbdFileDisk, ExtentsFollowWritesAndTrims) {
  FileDisk disk(store.fs(), "disk", {10 * kPageBytes + 1});
  disk.write(kPageBytes, samples::text(4 * kPageBytes, 1));
  disk.zero(2 * kPageBytes - 1, kPageBytes + 2);
  const std::vector<DiskExtent> expected = {{kPageBytes - 1, true},
                                            {kPageBytes, false},
                                            {kPageBytes, true},
                                            {2 * kPageBytes, false},
                                            {5 * kPageBytes + 1, true}};
  EXPECT_EQ(disk.extents(1, 10 * kPageBytes, 9), expected);
  disk.flush();
  EXPECT_EQ(disk.extents(1, 10 * kPageBytes, 9), expected);
  EXPECT_EQ(disk.extents(kPageBytes, 9 * kPageBytes, 1), std::vector{expected[1]});
}

TEST_F(NbdFileDisk, AFlushKeepsTheLastWriteAndItsTimeThroughACrash) {
  const Bytes data = samples::text(3 * kPageBytes, 1);
  store::Timestamp first_write;
  {
    FileDisk disk(store.fs(), "disk", {data.size()});
    disk.write(0, Bytes(1, 1));
    first_write = store.status("disk").inode.modified;
    std::this_thread::sleep_for(20ms);
    disk.write(0, data);
    disk.flush();
  }
  store.kill();
  store.open(test::small_options());
  EXPECT_EQ(store.read("disk"), data);
  EXPECT_NE(store.status("disk").inode.modified, first_write);
}

}  // namespace
}  // namespace dictfs::fs::nbd::client
