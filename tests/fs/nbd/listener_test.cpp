#include "fs/nbd/listener.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <filesystem>
#include <fstream>

#include "tests/support/test_store.h"

namespace dictfs::fs::nbd {
namespace {

using test::errno_of;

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

}  // namespace
}  // namespace dictfs::fs::nbd
