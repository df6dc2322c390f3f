#include "fs/fuse/wire.h"

#include <gtest/gtest.h>
#include <sys/mman.h>

#include <climits>

#include "base/descriptor.h"

namespace dictfs::fs::fuse {
namespace {

TEST(ReplyBody, GoesOutInOneCallHoweverManyViewsItHas) {
  for (const size_t count : {0, 1, IOV_MAX - 2, IOV_MAX - 1, IOV_MAX, 4 * IOV_MAX + 1}) {
    constexpr size_t kViewBytes = 3;
    Bytes expected(1 + count * kViewBytes);
    for (size_t i = 0; i < expected.size(); ++i) expected[i] = i % 251;
    std::vector<ByteView> views;
    for (size_t i = 0; i < count; ++i)
      views.emplace_back(&expected[1 + i * kViewBytes], kViewBytes);

    const ReplyBody body(views);
    EXPECT_EQ(body.size_bytes(), count * kViewBytes);
    std::vector<iovec> message = {{expected.data(), 1}};
    message.insert(message.end(), body.pieces().begin(), body.pieces().end());
    const Descriptor file(memfd_create("reply", MFD_CLOEXEC));
    ASSERT_EQ(writev(file.get(), message.data(), static_cast<int>(message.size())),
              std::ssize(expected));
    Bytes sent(expected.size());
    ASSERT_EQ(pread(file.get(), sent.data(), sent.size(), 0), std::ssize(sent));
    EXPECT_EQ(sent, expected) << count;
  }
}

}  // namespace
}  // namespace dictfs::fs::fuse
