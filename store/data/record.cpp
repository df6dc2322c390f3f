#include "store/data/record.h"

#include <algorithm>
#include <cstring>
#include <numeric>

#include "base/serial.h"
#include "codecs/lzarith/lzarith.h"
#include "codecs/methods/zstd_bases.h"
#include "store/common/checksum.h"
#include "store/meta/schema.h"

namespace dictfs::store {
namespace {

constexpr uint16_t kHasDictionary = 0x2000;
constexpr uint16_t kIsLinked = 0x8000;
// The head of one page without bases.
constexpr uint16_t kLengthMask = 0x1fff;
constexpr uint16_t kIsShort = 0x4000;
// The head of any other record: its pages less one, its quads of bases, and which pages are short.
constexpr unsigned kQuadsShift = 2;
constexpr unsigned kShortShift = 4;

constexpr const char* kMalformed = "malformed descriptor";

uint64_t head_of(const Record& record) {
  uint64_t short_pages = 0;
  for (size_t i = 0; i < record.page_count; ++i) {
    short_pages |= record.page_bytes[i] < kPageBytes ? 1U << i : 0;
  }
  const uint64_t head = record.dictionary != DictionaryId::none ? kHasDictionary : 0;
  if (record.page_count == 1 && record.bases.empty()) {
    return head | record.payload.size() | (short_pages != 0 ? kIsShort : 0);
  }
  return head | kIsLinked | (record.page_count - 1) | record.bases.size() << kQuadsShift |
         short_pages << kShortShift;
}

size_t joined_bytes(const Record& record) {
  return std::reduce(record.page_bytes.begin(), record.page_bytes.begin() + record.page_count);
}

}  // namespace

void Record::append_to(Bytes& out, uint64_t store_id, PageRef first) const {
  DICTFS_ASSERT(payload.size() <= joined_bytes(*this));
  const size_t start = out.size();
  ByteWriter writer(out);
  writer.fixed(0, kChecksumBytes);
  writer.fixed(head_of(*this), 2);
  writer.byte(static_cast<uint8_t>(method));
  if (dictionary != DictionaryId::none) writer.varint(number(dictionary));
  for (const size_t length : std::span(page_bytes).first(page_count)) {
    if (length < kPageBytes) writer.fixed(length, 2);
  }
  uint64_t quad = first.bits() / codecs::kGroupPages;
  write_bases(writer, bases, quad);
  writer.bytes(payload);
  const uint32_t sum =
      checksum(ByteView(out).subspan(start + kChecksumBytes), store_id ^ first.bits());
  put_fixed(MutableBytes(out).subspan(start, kChecksumBytes), sum);
}

Record Record::parse(ByteView stored, uint64_t store_id, PageRef first) {
  ByteReader in(stored);
  const uint64_t sum = in.fixed(kChecksumBytes);
  ByteReader::require(checksum(stored.subspan(kChecksumBytes), store_id ^ first.bits()) == sum,
                      "checksum mismatch");
  const uint64_t head = in.fixed(2);
  const bool is_linked = (head & kIsLinked) != 0;
  Record record;
  record.page_count = is_linked ? head % codecs::kGroupPages + 1 : 1;
  record.method = codecs::MethodId{in.byte()};
  if ((head & kHasDictionary) != 0) record.dictionary = DictionaryId{in.varint32()};
  for (size_t i = 0; i < record.page_count; ++i) {
    const bool is_short = (head & (is_linked ? 1U << (kShortShift + i) : kIsShort)) != 0;
    record.page_bytes[i] = is_short ? in.fixed(2) : kPageBytes;
    ByteReader::require(record.page_bytes[i] <= kPageBytes, kMalformed);
  }
  uint64_t quad = first.bits() / codecs::kGroupPages;
  if (is_linked) record.bases = read_bases(in, head >> kQuadsShift & 3, quad);
  record.payload = in.rest();
  ByteReader::require(
      is_linked ? head == head_of(record) : record.payload.size() == (head & kLengthMask),
      kMalformed);
  return record;
}

void Record::decode(const codecs::Dictionary* loaded, ByteView history, MutableBytes out) const {
  const codecs::Method* decoder = codecs::find_method(method);
  ByteReader::require(decoder != nullptr && (decoder->takes_dictionary || loaded == nullptr) &&
                          (decoder->takes_groups || page_count == 1),
                      "unknown method");
  DICTFS_ASSERT(out.size() >= page_count * kPageBytes);
  size_t end = joined_bytes(*this);
  if (bases.empty()) {
    decoder->decode(payload, loaded, out.first(end));
  } else if (method == codecs::MethodId::lzarith) {
    codecs::lzarith::decode(payload, loaded, history, out.first(end));
  } else {
    ByteReader::require(method == codecs::MethodId::zstd && loaded == nullptr, "unknown method");
    codecs::decode_after_history(payload, history, out.first(end));
  }
  for (size_t i = page_count; i-- > 0;) {
    uint8_t* const page = &out[i * kPageBytes];
    end -= page_bytes[i];
    if (end != i * kPageBytes) std::memmove(page, &out[end], page_bytes[i]);
    std::memset(page + page_bytes[i], 0, kPageBytes - page_bytes[i]);
  }
}

}  // namespace dictfs::store
