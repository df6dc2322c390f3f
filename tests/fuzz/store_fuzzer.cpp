// The parsers of stored bytes. DICTFS_FUZZ_PARSER names the function to run. A fuzzer cannot guess
// a checksum, so each input is also tried with the right one.
#include <algorithm>

#include "store/check/inspection.h"
#include "store/check/salvage.h"
#include "store/commit/format1_journal.h"
#include "store/common/checksum.h"
#include "store/data/hooks.h"
#include "store/data/record.h"
#include "store/host/layout.h"
#include "store/meta/database_file.h"
#include "store/tree/rows.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::store {
namespace {

constexpr uint64_t kStoreId = 7;

template <typename Parse>
void allow_corruption(Parse parse) {
  try {
    parse();
  } catch (const Error& error) {
    DICTFS_ASSERT(error.kind() == Error::Kind::corruption);
  }
}

[[maybe_unused]] void record(ByteView input) {
  const PageRef page(RunId{1}, 0);
  Bytes sealed;
  ByteWriter(sealed).fixed(checksum(input, kStoreId ^ page.bits()), kChecksumBytes);
  ByteWriter(sealed).bytes(input);
  for (const ByteView stored : {input, ByteView(sealed)}) {
    Bytes out(codecs::kGroupBytes);
    allow_corruption([&] { Record::parse(stored, kStoreId, page).decode(nullptr, input, out); });
  }
}

template <typename Value>
void require_stable(ByteView stored) {
  Bytes encoded;
  allow_corruption([&] { encoded = Value::decode(stored).encode(); });
  DICTFS_ASSERT(encoded.empty() || Value::decode(encoded).encode() == encoded);
}

template <typename... Values>
void require_all_stable(ByteView stored) {
  (require_stable<Values>(stored), ...);
}

[[maybe_unused]] void row(ByteView input) {
  require_all_stable<Stamp, Superblock, SnapshotInfo, SegmentInfo, Run, Placement, DictionaryInfo,
                     Inode, Entry, Attribute, Chunk, Hooks>(input);
  allow_corruption([&] {
    const Run run = Run::decode(input);
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      DICTFS_ASSERT(run.group_of(slot).first / codecs::kGroupPages == slot / codecs::kGroupPages);
    }
  });
  allow_corruption([&] {
    ByteReader in(input);
    const auto table = static_cast<Table>(in.byte() % kTableCount);
    const ByteView stored_key = in.sized_bytes();
    const Key key = decode_key(table, stored_key);
    DICTFS_ASSERT(std::ranges::equal(KeyBytes(key).view(), stored_key));
    check::validate_row({key, in.rest()});
  });
}

[[maybe_unused]] void format1_journal(ByteView input) {
  Bytes hashed;
  ByteWriter(hashed).fixed(1, 8);
  ByteWriter(hashed).fixed(0, 4);
  ByteWriter(hashed).fixed(input.size(), 4);
  ByteWriter(hashed).bytes(input);
  Bytes frame;
  ByteWriter(frame).fixed(hash_bytes(hashed, kStoreId), 8);
  ByteWriter(frame).bytes(hashed);
  allow_corruption([&] { format1::parse_journal(input, kStoreId, 1); });
  allow_corruption(
      [&] { DICTFS_ASSERT(format1::parse_journal(frame, kStoreId, 1).tail.frame_count == 1); });
}

// A new folder's files, for parsers that read them.
struct Scratch {
  test::TempFolder folder;
  std::unique_ptr<Directory> directory = open_host_directory(folder.path());
  Reserve reserve{*directory, 0};
  std::unique_ptr<SegmentStore> segments = open_segment_folder(*directory, reserve);
};

// The input is the entries of a sound frame, and then what follows that frame.
[[maybe_unused]] void journal(ByteView input) {
  static const Scratch scratch;
  Bytes part(8);
  ByteWriter out(part);
  for (const uint64_t field : {0, 1, 0}) out.fixed(field, 8);
  out.fixed(1, 4);
  out.fixed(input.size(), 4);
  out.bytes(input);
  put_fixed(MutableBytes(part).first(8), hash_bytes(ByteView(part).subspan(8), kStoreId));
  part.resize(divide_up(part.size(), 8) * 8);
  Bytes slot(kSlotHeaderBytes);
  put_slot_header(slot, kStoreId, 0);
  ByteWriter(slot).bytes(part);
  ByteWriter(slot).bytes(input);
  const bool is_whole = slot.size() <= kSlotBytes;
  slot.resize(kSlotBytes);
  const auto file = scratch.directory->open(kJournalFile, OpenMode::write);
  file->write(0, slot);
  allow_corruption(
      [&] { DICTFS_ASSERT(read_journal(*file, kStoreId, {}).end >= part.size() || !is_whole); });
}

// The input is the body of a sound frame, and then what follows that frame.
[[maybe_unused]] void log(ByteView input) {
  static const Scratch scratch;
  Bytes hashed;
  ByteWriter(hashed).fixed(input.size(), 4);
  ByteWriter(hashed).bytes(input);
  Bytes segment(kSegmentHeaderBytes);
  ByteWriter(segment).fixed(hash_bytes(hashed, kStoreId), 8);
  ByteWriter(segment).bytes(hashed);
  ByteWriter(segment).bytes(input);
  const auto file = scratch.segments->open({SegmentId{1}, SegmentKind::metadata});
  file->write(0, segment);
  file->truncate(segment.size());
  allow_corruption([&] { find_last_commit(*scratch.segments, kStoreId); });
  allow_corruption(
      [&] { find_row_in_log(*scratch.segments, kStoreId, {.first = SegmentId{1}}, Key()); });
}

// The input is a list of changes to a sealed segment, and then the fields of a sound last footer.
[[maybe_unused]] void seal(ByteView input) {
  constexpr SegmentName kName{SegmentId{1}};
  static const Scratch scratch;
  static const Bytes original = [&] {
    const auto file = scratch.segments->open(kName);
    file->write(0, samples::text(20'000, 1));
    seal_segment(*file, kStoreId, kName, 20'000);
    return test::read_host_file(scratch.directory->path_of(to_string(kName)));
  }();
  const auto file = scratch.segments->open(kName);
  Bytes bytes = original;
  for (ByteReader in(input); in.remaining() >= 4;)
    bytes[in.fixed(3) % bytes.size()] ^= 1U << in.byte() % 8;
  file->write(0, bytes);
  const auto image = examine_segment(*scratch.segments, kStoreId, kName);
  DICTFS_ASSERT(!image || image->state == SegmentImage::State::beyond_repair ||
                image->bytes == original);

  const auto footer = MutableBytes(bytes).last(kPageBytes);
  std::ranges::copy(input.first(std::min<size_t>(input.size(), 1024)), &footer[8]);
  put_fixed(footer.last(8), hash_bytes(footer.first(kPageBytes - 8), kStoreId ^ 2));
  file->write(0, bytes);
  examine_segment(*scratch.segments, kStoreId, kName);
}

// The format file and the health file.
[[maybe_unused]] void small_files(ByteView input) {
  static const Scratch scratch;
  const auto file = scratch.directory->open(kFormatFile, OpenMode::write);
  for (const std::string_view start : {"", "dictfs store\nformat 2\nid "}) {
    file->write(0, as_bytes(start));
    file->write(start.size(), input);
    file->truncate(start.size() + input.size());
    try {
      read_format(*scratch.directory);
    } catch (const Error& error) {
      DICTFS_ASSERT(error.kind() == Error::Kind::corruption || error.code() == ENOTSUP);
    }
  }
  Bytes sealed;
  ByteWriter(sealed).fixed(checksum(input, 0), kChecksumBytes);
  ByteWriter(sealed).sized_bytes(input);
  require_stable<HealthRecord>(input);
  require_stable<HealthRecord>(sealed);
}

// The input is a kind and a packed body.
[[maybe_unused]] void dictionary(ByteView input) {
  allow_corruption([&] {
    ByteReader in(input);
    const auto kind = static_cast<codecs::DictionaryKind>(in.byte() % 4);
    codecs::Dictionary::unpack(kind, codecs::DataType::unknown, in.rest());
  });
}

Bytes make_database() {
  test::TestStore store;
  for (uint64_t i = 0; i < 120; ++i) {
    store.write("file" + std::to_string(i), samples::text(100, i));
    if (i % 40 == 0) store.store().create_snapshot(std::to_string(i));
  }
  store.fs().attributes().set(fs::kRoot, "user.long", samples::text(5000, 1), 0, {});
  store.close();
  const auto file = open_host_directory(store.path())->open(kDatabaseFile, OpenMode::read);
  Bytes bytes(file->size_bytes());
  file->read(0, bytes);
  return bytes;
}

// The input is a list of changes to a real database, most of them near the edges of a page.
[[maybe_unused]] void database(ByteView input) {
  static const Bytes original = make_database();
  static const test::TempFolder folder;
  Bytes bytes = original;
  for (ByteReader in(input); in.remaining() >= 4 && bytes.size() >= kPageBytes;) {
    const size_t page = in.byte() % (bytes.size() / kPageBytes);
    const uint64_t place = in.fixed(2);
    const size_t offset = place < 0x4000 ? place % kPageBytes : (place % 512 - 256) % kPageBytes;
    bytes[page * kPageBytes + offset] = in.byte();
    if (place == 0xffff) bytes.resize(page * kPageBytes);
  }
  const auto directory = open_host_directory(folder.path());
  const auto file = directory->open(kDatabaseFile, OpenMode::write);
  file->write(0, bytes);
  file->truncate(bytes.size());

  std::optional<Key> last;
  const auto require_order = [&](const Row& found) {
    DICTFS_ASSERT(last < found.key);
    last = found.key;
  };
  if (find_database_fault(*file, ignore_progress)) {
    salvage_database(*file, require_order, ignore_progress);
    return;
  }
  // What passes must be fit for LMDB to read and change.
  Database opened(*directory, true);
  opened.commit({{Key(Table::dedup, 1), Bytes(9000)}}, opened.stamp());
  DICTFS_ASSERT(!find_database_fault(*file, ignore_progress));
}

}  // namespace
}  // namespace dictfs::store

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  dictfs::store::DICTFS_FUZZ_PARSER({data, size});
  return 0;
}
