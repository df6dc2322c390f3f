#include "fs/nbd/conversation.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <set>

#include "tests/fs/nbd/memory_disk.h"
#include "tests/support/nbd_messages.h"
#include "tests/support/sample_data.h"

namespace dictfs::fs::nbd::client {
namespace {

constexpr uint32_t kDiskBytes = 5 * kMiB + 3;
constexpr size_t kGreetingBytes = 18;
using Calls = std::vector<std::string_view>;
using Replies = std::vector<OptionReply>;

Bytes simple(Outcome outcome, ByteView data = {}) {
  return join({fields(kSimpleReplyMagic, outcome, kCookie), data});
}

Bytes chunk(Chunk type, ByteView data, uint16_t flags = kLastChunk) {
  return join(
      {fields(kChunkMagic, flags, type, kCookie, static_cast<uint32_t>(data.size())), data});
}

Bytes error_chunk(Outcome outcome) {
  return chunk(Chunk::error, fields(outcome, uint16_t{0}));
}

Bytes option_reply(Option option, OptionReply type, ByteView data = {}) {
  return join({fields(kOptionReplyMagic, option, type), sized(as_text(data))});
}

Replies types_of(const Bytes& option_replies) {
  Replies types;
  for (ByteReader in(option_replies); !in.done(); in.bytes(take<uint32_t>(in))) {
    in.bytes(sizeof kOptionReplyMagic + sizeof(Option));
    types.push_back(take<OptionReply>(in));
  }
  return types;
}

class NbdConversation : public testing::Test {
 protected:
  NbdConversation() { connect(); }

  void connect() {
    conversation.emplace(exports, Conversation::Helpers{pool, pool, [] {}, 1});
  }
  void greet() { EXPECT_EQ(say(hello()).size(), kGreetingBytes); }
  void open(bool structured = false, std::string_view name = "disk") {
    connect();
    say(handshake(name, structured));
  }

  // Returns all that the server says in answer.
  Bytes say(ByteView input) {
    Bytes heard;
    for (bool worked = true; worked;) {
      worked = conversation->advance(input);
      const ByteView output = conversation->output();
      ByteWriter(heard).bytes(output);
      conversation->mark_sent(output.size());
      worked = worked || !output.empty();
    }
    return heard;
  }

  ByteView original(size_t offset, size_t length) const {
    return ByteView(original_content).subspan(offset, length);
  }
  void fail(std::string_view failing_call, int code, uint64_t from_offset = 0) {
    disk.before = [=](std::string_view call, uint64_t offset) {
      if (call == failing_call && offset >= from_offset) throw Error::refused(code);
    };
  }

  static inline const Bytes original_content = samples::random(kDiskBytes, 1);
  MemoryDisk disk{original_content};
  std::vector<Export> exports = {{"disk", &disk}, {"frozen", &disk, true}};
  store::WorkerPool pool{0};
  std::optional<Conversation> conversation;
};

TEST_F(NbdConversation, GreetsInFixedNewstyle) {
  EXPECT_EQ(as_text(say({})), std::string_view("NBDMAGICIHAVEOPT\0\3", kGreetingBytes));
}

TEST_F(NbdConversation, ListsItsExports) {
  greet();
  EXPECT_EQ(say(option(Option::list)),
            join({option_reply(Option::list, OptionReply::server, sized("disk")),
                  option_reply(Option::list, OptionReply::server, sized("frozen")),
                  option_reply(Option::list, OptionReply::ack)}));
}

TEST_F(NbdConversation, InfoDescribesTheDefaultExportAndStaysInTheHandshake) {
  greet();
  const auto info = [](const Bytes& data) {
    return option_reply(Option::info, OptionReply::info, data);
  };
  EXPECT_EQ(say(option(Option::info, join({sized(""), fields(uint16_t{1}, Info::name)}))),
            join({info(fields(Info::size_and_flags, uint64_t{kDiskBytes}, uint16_t{0x96d})),
                  info(fields(Info::block_size, 1U, 4096U, 1U << 25)),
                  info(join({fields(Info::name), as_bytes("disk")})),
                  option_reply(Option::info, OptionReply::ack)}));
  EXPECT_TRUE(conversation->negotiating());
}

TEST_F(NbdConversation, ExportNameIsPaddedUnlessTheClientDeclines) {
  const Bytes choice = option(Option::export_name, as_bytes("frozen"));
  const Bytes description = fields(uint64_t{kDiskBytes}, uint16_t{0x10f});
  greet();
  EXPECT_EQ(say(choice), description);
  connect();
  say(fields(uint32_t{kFixedNewstyle}));
  EXPECT_EQ(say(choice), join({description, Bytes(124)}));
  EXPECT_FALSE(conversation->negotiating());
}

TEST_F(NbdConversation, BadOptionsAreRefusedAndTheHandshakeGoesOn) {
  const std::vector<std::pair<Bytes, OptionReply>> cases = {
      {option(Option{5}), OptionReply::unsupported},
      {option(Option{999}, Bytes(100)), OptionReply::unsupported},
      {option(Option::go, Bytes(kMiB)), OptionReply::too_big},
      {option(Option::list, Bytes(1)), OptionReply::invalid},
      {option(Option::structured_reply, Bytes(1)), OptionReply::invalid},
      {option(Option::go), OptionReply::invalid},
      {option(Option::go, fields(UINT32_MAX, uint16_t{0})), OptionReply::invalid},
      {option(Option::go, Bytes(7)), OptionReply::invalid},
      {option(Option::list_meta_context, fields(0U, UINT32_MAX)), OptionReply::invalid},
      {meta_context(Option::set_meta_context, "disk", "base:allocation"), OptionReply::invalid},
      {meta_context(Option::list_meta_context, "other", "base:"), OptionReply::unknown_export},
      {go("other"), OptionReply::unknown_export},
      {go("/disk"), OptionReply::unknown_export},
  };
  greet();
  for (const auto& [message, refusal] : cases) EXPECT_EQ(types_of(say(message)), Replies{refusal});
  EXPECT_EQ(types_of(say(go("disk"))).back(), OptionReply::ack);
}

TEST_F(NbdConversation, HangsUpOnAHandshakeThatCannotGoOn) {
  for (const Bytes& said : {fields(uint32_t{4}), join({hello(), Bytes(16)}),
                            join({hello(), option(Option::export_name, as_bytes("other"))}),
                            join({hello(), fields(kOptionMagic, Option::go, UINT32_MAX)})}) {
    connect();
    EXPECT_EQ(say(said).size(), kGreetingBytes);
    EXPECT_TRUE(conversation->finished());
  }
}

TEST_F(NbdConversation, AbortIsAcknowledged) {
  greet();
  EXPECT_EQ(types_of(say(option(Option::abort))), Replies{OptionReply::ack});
  EXPECT_TRUE(conversation->finished());
}

TEST_F(NbdConversation, TheWildcardListsAContextButSelectsNone) {
  greet();
  say(option(Option::structured_reply));
  EXPECT_EQ(types_of(say(meta_context(Option::list_meta_context, "disk", "base:"))),
            (Replies{OptionReply::meta_context, OptionReply::ack}));
  EXPECT_EQ(types_of(say(meta_context(Option::set_meta_context, "disk", "base:"))),
            Replies{OptionReply::ack});
}

TEST_F(NbdConversation, BlockStatusNeedsItsContextChosenForTheSameExport) {
  greet();
  say(join({option(Option::structured_reply),
            meta_context(Option::set_meta_context, "frozen", "base:allocation"), go("disk")}));
  EXPECT_EQ(say(request(Command::block_status, 0, 10)), error_chunk(Outcome::invalid));
  open(true);
  EXPECT_EQ(say(request(Command::block_status, 0, 10)),
            chunk(Chunk::block_status, fields(kAllocationContextId, 1U, 0U, 9U, 3U)));
  EXPECT_EQ(say(request(Command::block_status, 0, 10, kOneExtent)),
            chunk(Chunk::block_status, fields(kAllocationContextId, 1U, 0U)));
}

TEST_F(NbdConversation, UnderstandsMessagesThatArriveByteByByte) {
  const Bytes said =
      join({handshake("disk", false), write(7, as_bytes("abc")), request(Command::read, 7, 3)});
  Bytes heard;
  for (const uint8_t& byte : said) heard = say({&byte, 1});
  EXPECT_EQ(heard, simple(Outcome::done, as_bytes("abc")));
}

TEST_F(NbdConversation, StructuredReadsUseChunksForDataErrorsAndNothing) {
  open(true);
  EXPECT_EQ(say(request(Command::read, 5, 9, kForceUnitAccess)),
            chunk(Chunk::data, join({fields(uint64_t{5}), original(5, 9)})));
  EXPECT_EQ(say(request(Command::read, 5, 0)), chunk(Chunk::none, {}));
  EXPECT_EQ(say(request(Command::read, kDiskBytes, 1)), error_chunk(Outcome::invalid));
  fail("read", EIO);
  EXPECT_EQ(say(request(Command::read, 5, 9)), error_chunk(Outcome::io_error));
}

TEST_F(NbdConversation, EachReadOfABacklogIsAnsweredOnce) {
  constexpr size_t kReads = 1001;
  open();
  Bytes reads;
  for (uint64_t cookie = 0; cookie < kReads; ++cookie) {
    put(reads, kRequestMagic, uint16_t{0}, Command::read, cookie, cookie * 100, uint32_t{100});
  }
  const Bytes heard = say(reads);
  std::set<uint64_t> answered;
  for (ByteReader in(heard); !in.done();) {
    in.bytes(sizeof kSimpleReplyMagic + sizeof(Outcome));
    const auto cookie = take<uint64_t>(in);
    ASSERT_TRUE(cookie < kReads && answered.insert(cookie).second);
    EXPECT_EQ(as_text(in.bytes(100)), as_text(original(cookie * 100, 100)));
  }
  EXPECT_EQ(answered.size(), kReads);
}

TEST_F(NbdConversation, BadRequestsGetTheProtocolsErrorAndTouchNothing) {
  const std::vector<std::pair<Bytes, Outcome>> cases = {
      {write(kDiskBytes - 1, Bytes(2)), Outcome::no_space},
      {write(UINT64_MAX, Bytes(2)), Outcome::no_space},
      {write(0, Bytes(100), kNoHole), Outcome::invalid},
      {request(Command::write_zeroes, 1, kDiskBytes), Outcome::no_space},
      {request(Command::trim, 1, kDiskBytes), Outcome::invalid},
      {request(Command::read, 0, UINT32_MAX), Outcome::invalid},
      {request(Command::read, UINT64_MAX, 2), Outcome::invalid},
      {request(Command::read, 0, 1, 0x8000), Outcome::invalid},
      {request(Command::block_status, 0, 1), Outcome::invalid},
      {request(Command{99}), Outcome::invalid},
      {write(0, {}), Outcome::done},
      {request(Command::trim, kDiskBytes, 0), Outcome::done},
  };
  open();
  for (const auto& [message, outcome] : cases) EXPECT_EQ(say(message), simple(outcome));
  EXPECT_EQ(disk.calls, Calls{});
  EXPECT_FALSE(conversation->finished());
}

TEST_F(NbdConversation, AReadOnlyExportRefusesEveryChange) {
  open(false, "frozen");
  for (const Bytes& change :
       {write(0, Bytes(9)), request(Command::trim, 0, 9), request(Command::write_zeroes, 0, 9)}) {
    EXPECT_EQ(say(change), simple(Outcome::not_permitted));
  }
  EXPECT_EQ(disk.calls, Calls{});
}

TEST_F(NbdConversation, HangsUpOnAnOversizedWriteOrAWrongMagic) {
  open();
  EXPECT_EQ(say(request(Command::write, 0, kMaxPayloadBytes + 1)), simple(Outcome::invalid));
  EXPECT_TRUE(conversation->finished());
  open();
  EXPECT_EQ(say(join({Bytes(28), request(Command::flush)})), Bytes());
  EXPECT_TRUE(conversation->finished());
}

TEST_F(NbdConversation, ChangesKeepTheirOrderAndShareOneFlush) {
  open();
  const Bytes done = simple(Outcome::done);
  EXPECT_EQ(say(join({write(0, as_bytes("abcd"), kForceUnitAccess), request(Command::flush),
                      request(Command::write_zeroes, 1, 1, kForceUnitAccess | kNoHole | kFastZero),
                      request(Command::trim, 2, 1)})),
            join({done, done, done, done}));
  EXPECT_EQ(disk.calls, (Calls{"write", "zero", "zero", "flush"}));
  EXPECT_EQ(as_text(disk.content).substr(0, 4), std::string_view("a\0\0d", 4));
}

TEST_F(NbdConversation, AFailedFlushFailsAllThatAskedForDurability) {
  open();
  fail("flush", EIO);
  EXPECT_EQ(say(request(Command::flush)), simple(Outcome::io_error));
  EXPECT_EQ(say(write(0, Bytes(1), kForceUnitAccess)), simple(Outcome::io_error));
  EXPECT_EQ(say(request(Command::trim, 0, 1, kForceUnitAccess)), simple(Outcome::io_error));
  EXPECT_EQ(say(write(0, Bytes(1))), simple(Outcome::done));
}

TEST_F(NbdConversation, ALongWriteGetsOneReplyThatTellsOfAnyPiecesFailure) {
  open();
  const Bytes data = samples::random(kDiskBytes - 1, 2);
  disk.before = [](std::string_view /*call*/, uint64_t offset) {
    if (offset == kPieceBytes) throw Error::refused(EDQUOT);
  };
  EXPECT_EQ(say(write(1, data)), simple(Outcome::no_space));
  fail("nothing", 0);
  EXPECT_EQ(say(write(1, data)), simple(Outcome::done));
  EXPECT_TRUE(disk.content == join({original(0, 1), data}));
}

TEST_F(NbdConversation, NothingComesBetweenThePiecesOfALongRead) {
  open();
  const Bytes long_read = request(Command::read, 1, kDiskBytes - 1);
  ByteView input = long_read;
  conversation->advance(input);
  conversation->output();
  EXPECT_TRUE(say(request(Command::read, 0, 2)) ==
              join({simple(Outcome::done, original(1, kDiskBytes - 1)),
                    simple(Outcome::done, original(0, 2))}));
}

TEST_F(NbdConversation, AFailureLateInALongReadIsReported) {
  fail("read", EIO, kPieceBytes);
  open();
  EXPECT_EQ(say(request(Command::read, 0, kDiskBytes)), simple(Outcome::io_error));
  open(true);
  EXPECT_TRUE(say(request(Command::read, 0, kDiskBytes)) ==
              join({chunk(Chunk::data, join({fields(uint64_t{0}), original(0, kPieceBytes)}), 0),
                    error_chunk(Outcome::io_error)}));
  EXPECT_FALSE(conversation->finished());
}

TEST_F(NbdConversation, HangsUpRatherThanFinishASimpleReplyWithWrongBytes) {
  open();
  disk.before = [&](std::string_view /*call*/, uint64_t /*offset*/) {
    if (disk.calls.size() == 2) throw Error::refused(EIO);
  };
  EXPECT_TRUE(say(request(Command::read, 0, kPieceBytes + 1)) ==
              simple(Outcome::done, original(0, kPieceBytes)));
  EXPECT_TRUE(conversation->finished());
}

TEST_F(NbdConversation, TakesNoMoreFromAClientThatDoesNotListen) {
  for (const uint32_t length : {uint32_t{kMiB}, kDiskBytes}) {
    open();
    Bytes reads;
    for (int i = 0; i < 100; ++i) ByteWriter(reads).bytes(request(Command::read, 0, length));
    ByteView input = reads;
    while (conversation->advance(input)) conversation->output();
    EXPECT_GT(input.size(), reads.size() * 9 / 10);
  }
}

TEST_F(NbdConversation, WholeWritesOfAClientThatHasGoneAreStillDone) {
  open();
  conversation->drop_output();
  const Bytes said = join({write(0, Bytes(9)), request(Command::read, 0, 9), write(9, Bytes(9))});
  EXPECT_EQ(say(ByteView(said).first(said.size() - 1)), Bytes());
  conversation->end_input();
  EXPECT_TRUE(conversation->finished());
  EXPECT_EQ(disk.calls, Calls{"write"});
}

TEST_F(NbdConversation, DisconnectWaitsForEarlierRequests) {
  open();
  EXPECT_EQ(say(join({write(0, Bytes(9)), request(Command::disconnect), request(Command::flush)})),
            simple(Outcome::done));
  EXPECT_TRUE(conversation->finished());
}

TEST_F(NbdConversation, ShutdownFinishesWhatHadBegunToArriveAndRefusesTheRest) {
  open();
  const Bytes begun = write(0, Bytes(9));
  conversation->shut_down(30);
  say(ByteView(begun).first(30));
  EXPECT_FALSE(conversation->finished());
  EXPECT_EQ(say(join({ByteView(begun).subspan(30), write(9, Bytes(9))})),
            join({simple(Outcome::shutting_down), simple(Outcome::done)}));
  EXPECT_TRUE(conversation->finished());
  EXPECT_EQ(disk.calls, Calls{"write"});
}

}  // namespace
}  // namespace dictfs::fs::nbd::client
