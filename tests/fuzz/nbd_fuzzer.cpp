// Plays arbitrary bytes to an NBD conversation. Whatever they are, the disk must be asked only for
// what its contract allows, memory must stay bounded, and the conversation must come to an end.
#include <cerrno>

#include "fs/nbd/conversation.h"
#include "tests/support/nbd_messages.h"

namespace dictfs::fs::nbd {
namespace {

constexpr uint64_t kDiskBytes = 64 * kMiB + 1;
constexpr uint64_t kBadOffset = 5 * kMiB;
// Reading on would only repeat itself.
constexpr size_t kMaxOutputBytes = 8 * kMiB;

class CheckingDisk final : public Disk {
 public:
  explicit CheckingDisk(bool writable) : writable_(writable) {}

  uint64_t size_bytes() const override { return kDiskBytes; }
  void read(uint64_t offset, size_t length, Bytes& out) override {
    DICTFS_ASSERT(length <= kPieceBytes);
    touch(offset, length);
    out.resize(out.size() + length);
  }
  void write(uint64_t offset, ByteView data) override { zero(offset, data.size()); }
  void zero(uint64_t offset, uint64_t length) override {
    DICTFS_ASSERT(writable_);
    touch(offset, length);
  }
  void flush() override {}
  std::vector<DiskExtent> extents(uint64_t offset, uint64_t length, size_t max_extents) override {
    DICTFS_ASSERT(max_extents > 0);
    touch(offset, length);
    return {{length, true}};
  }

 private:
  static void touch(uint64_t offset, uint64_t length) {
    DICTFS_ASSERT(length > 0 && offset < kDiskBytes && length <= kDiskBytes - offset);
    if (offset <= kBadOffset && kBadOffset < offset + length) throw Error::refused(EIO);
  }

  bool writable_;
};

// The bits of an input's first byte. Its second gives the size of the pieces that arrive.
enum Choice : uint8_t {
  after_handshake = 1,
  writable_export = 2,
  structured = 4,
  shut_down_halfway = 8,
  framed_options = 16,
};

// Wraps (type, length, data) triples in option headers, whose magic a fuzzer does not guess.
Bytes as_options(ByteView triples) {
  Bytes options = client::hello();
  while (triples.size() >= 2) {
    const ByteView header = take_up_to(triples, 2);
    ByteWriter(options).bytes(client::option(Option{header[0]}, take_up_to(triples, header[1])));
  }
  return options;
}

Bytes opening_for(uint8_t choices) {
  if ((choices & after_handshake) == 0) return {};
  return client::handshake((choices & writable_export) != 0 ? "a" : "b",
                           (choices & structured) != 0);
}

void play(uint8_t choices, size_t piece_bytes, ByteView rest) {
  CheckingDisk writable(true);
  CheckingDisk read_only(false);
  const std::array<Export, 2> exports = {{{"a", &writable}, {"b", &read_only, true}}};
  store::WorkerPool in_place(0);
  Conversation conversation(exports, {in_place, in_place, [] {}, 1});

  const Bytes options = as_options(rest);
  if ((choices & framed_options) != 0) rest = options;
  size_t output_bytes = 0;
  const auto deliver = [&](ByteView input) {
    for (bool worked = true; worked;) {
      worked = conversation.advance(input);
      const size_t count = conversation.output().size();
      DICTFS_ASSERT(count <= 4 * kPieceBytes);
      conversation.mark_sent(count);
      output_bytes += count;
      if (output_bytes > kMaxOutputBytes) conversation.drop_output();
      worked = worked || count > 0;
    }
    DICTFS_ASSERT(input.empty() || conversation.finished());
  };
  deliver(opening_for(choices));
  if ((choices & shut_down_halfway) != 0) conversation.shut_down(rest.size() / 2);
  while (!rest.empty()) deliver(take_up_to(rest, piece_bytes));
  conversation.end_input();
  deliver({});
  DICTFS_ASSERT(conversation.finished());
}

}  // namespace
}  // namespace dictfs::fs::nbd

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size < 2) return 0;
  dictfs::fs::nbd::play(data[0], data[1] == 0 ? size : data[1], {data + 2, size - 2});
  return 0;
}
