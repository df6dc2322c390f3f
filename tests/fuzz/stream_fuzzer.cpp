// Has a store receive a hostile stream. It must refuse it and stay as it was, or end up sound. The
// first byte says whether the rest is the stream itself, or edits to a full or an incremental one.
#include "tests/support/streams.h"

namespace dictfs::test {
namespace {

struct Seeds {
  Seeds() {
    TestStore source;
    make_two_snapshots(source);
    full = send(source, {"two"});
    incremental = send(source, {"two", "one"});
    receive(receiver, send(source, {"one"}));
    before = describe_all(receiver);
    receiver.close();
  }

  Bytes full;
  Bytes incremental;
  TestStore receiver;
  Description before;
};

void run(uint8_t choice, ByteView rest) {
  static const Seeds seeds;
  TestStore store(small_options(), seeds.receiver.path());
  try {
    receive(store, choice % 8 == 0
                       ? copy_of(rest)
                       : tamper(choice % 2 == 0 ? seeds.full : seeds.incremental, rest));
  } catch (const Error& error) {
    DICTFS_ASSERT(error.kind() == Error::Kind::refused);
    DICTFS_ASSERT(describe_all(store) == seeds.before);
  }
  DICTFS_ASSERT(problems_of(store).empty());
}

}  // namespace
}  // namespace dictfs::test

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size > 0) dictfs::test::run(data[0], {data + 1, size - 1});
  return 0;
}
