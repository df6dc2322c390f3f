#include "fs/fuse/escort.h"

#include <gtest/gtest.h>
#include <pthread.h>
#include <sys/socket.h>

#include <set>
#include <string>

#include "base/descriptor.h"

namespace dictfs::fs::fuse {
namespace {

using namespace std::chrono_literals;

// Stands in for /dev/fuse: each write is one message.
class Device {
 public:
  Device() {
    std::array<int, 2> ends{};
    EXPECT_EQ(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()), 0);
    server_ = Descriptor(ends[0]);
    kernel_ = Descriptor(ends[1]);
  }

  int fd() const { return server_.get(); }
  // Empty if there is none and `flags` say not to wait.
  std::string receive(int flags = 0) {
    std::string message(64, '\0');
    message.resize(
        std::max<ssize_t>(recv(kernel_.get(), message.data(), message.size(), flags), 0));
    return message;
  }

 private:
  Descriptor server_;
  Descriptor kernel_;
};

std::array<iovec, 2> in_two_pieces(std::string& text) {
  return {{{text.data(), 1}, {text.data() + 1, text.size() - 1}}};
}

int allowed_core_count() {
  cpu_set_t cores{};
  sched_getaffinity(0, sizeof cores, &cores);
  return CPU_COUNT(&cores);
}

// The main thread's cores are the ones that an escort may use, so it cannot be the server.
template <typename Work>
void on_server_thread(Work work) {
  std::thread(work).join();
}

TEST(Courier, SendsCopiesWholeAndInOrder) {
  Device device;
  Courier courier(device.fd());
  EXPECT_EQ(sched_getscheduler(courier.thread_id()), SCHED_IDLE);
  for (const std::string expected : {"first", "second", "third"}) {
    std::string reply = expected;
    ASSERT_TRUE(courier.post(in_two_pieces(reply)));
    reply.assign(reply.size(), '?');
  }
  for (const char* expected : {"first", "second", "third"}) EXPECT_EQ(device.receive(), expected);
}

TEST(Courier, RefusesAReplyThatDoesNotFit) {
  Device device;
  Courier courier(device.fd());
  std::string large(kMiB, 'x');
  std::string small = "small";
  EXPECT_FALSE(courier.post(in_two_pieces(large)));
  EXPECT_TRUE(courier.post(in_two_pieces(small)));
  EXPECT_EQ(device.receive(), small);
}

TEST(Escort, PinsOnlyUntilItEndsAndThenHasSentEveryReply) {
  if (allowed_core_count() < 2) GTEST_SKIP() << "needs two cores";
  on_server_thread([] {
    const int core_count = allowed_core_count();
    Device device;
    Escort escort(device.fd());
    std::string reply = "reply";
    EXPECT_FALSE(escort.take(in_two_pieces(reply)));

    escort.follow(sched_getcpu());
    EXPECT_EQ(allowed_core_count(), 1);
    on_server_thread([&] { EXPECT_FALSE(escort.take(in_two_pieces(reply))); });
    // This thread does not sleep from here on, so the courier hardly gets a turn.
    const std::set<std::string> taken = {"one", "two", "three"};
    for (std::string text : taken) EXPECT_TRUE(escort.take(in_two_pieces(text)));
    escort.end();

    std::set<std::string> sent;
    for (std::string next; !(next = device.receive(MSG_DONTWAIT)).empty();) sent.insert(next);
    EXPECT_EQ(sent, taken);
    EXPECT_EQ(allowed_core_count(), core_count);
    EXPECT_FALSE(escort.take(in_two_pieces(reply)));
  });
}

TEST(Escort, StepsAsideForAWhileWhenAReplyIsLate) {
  if (allowed_core_count() < 2) GTEST_SKIP() << "needs two cores";
  on_server_thread([] {
    Device device;
    Escort escort(device.fd());
    std::string reply = "reply";
    escort.follow(sched_getcpu());
    auto later = Escort::Clock::now() + 1h;
    EXPECT_TRUE(escort.check(later));
    // The courier may get its turn between the two calls, but not every time.
    bool is_late = false;
    for (int attempt = 0; attempt < 100 && !is_late; ++attempt) {
      ASSERT_TRUE(escort.take(in_two_pieces(reply)));
      is_late = !escort.check(later);
      EXPECT_EQ(device.receive(), reply);
    }
    EXPECT_TRUE(is_late);
    EXPECT_GT(allowed_core_count(), 1);
    EXPECT_FALSE(escort.check(later + 1ms));
    EXPECT_TRUE(escort.check(later + 2s));
  });
}

TEST(LastCoreOf, IsFoundWhateverTheThreadIsCalled) {
  cpu_set_t allowed{};
  sched_getaffinity(0, sizeof allowed, &allowed);
  on_server_thread([&] {
    pthread_setname_np(pthread_self(), "a) b (c) 1 2");
    for (int core = 0; core < CPU_SETSIZE; ++core) {
      if (!CPU_ISSET(core, &allowed)) continue;
      cpu_set_t one{};
      CPU_SET(core, &one);
      ASSERT_EQ(sched_setaffinity(0, sizeof one, &one), 0);
      EXPECT_EQ(last_core_of(gettid()), core);
    }
  });
  EXPECT_EQ(last_core_of(0), std::nullopt);
}

}  // namespace
}  // namespace dictfs::fs::fuse
