#include "store/data/record.h"

#include <algorithm>

#include "base/serial.h"
#include "store/common/checksum.h"

namespace dictfs::store {
namespace {

constexpr uint16_t kLengthMask = 0x1fff;
constexpr uint16_t kHasDictionary = 0x2000;
constexpr uint16_t kIsShort = 0x4000;
constexpr uint16_t kUnassigned = 0x8000;

}  // namespace

void Record::append_to(Bytes& out, uint64_t store_id, PageRef page) const {
  DICTFS_ASSERT(payload.size() <= page_bytes && page_bytes <= kPageBytes);
  const size_t start = out.size();
  const bool has_dictionary = dictionary != DictionaryId::none;
  const bool is_short = page_bytes < kPageBytes;
  ByteWriter writer(out);
  writer.fixed(0, kChecksumBytes);
  writer.fixed(payload.size() | (has_dictionary ? kHasDictionary : 0) | (is_short ? kIsShort : 0),
               2);
  writer.byte(static_cast<uint8_t>(method));
  if (has_dictionary) writer.varint(number(dictionary));
  if (is_short) writer.fixed(page_bytes, 2);
  writer.bytes(payload);
  const uint32_t sum =
      checksum(ByteView(out).subspan(start + kChecksumBytes), store_id ^ page.bits());
  put_fixed(MutableBytes(out).subspan(start, kChecksumBytes), sum);
}

Record Record::parse(ByteView stored, uint64_t store_id, PageRef page) {
  ByteReader in(stored);
  const uint64_t sum = in.fixed(kChecksumBytes);
  ByteReader::require(checksum(stored.subspan(kChecksumBytes), store_id ^ page.bits()) == sum,
                      "checksum mismatch");
  const uint64_t head = in.fixed(2);
  Record record;
  record.method = codecs::MethodId{in.byte()};
  if ((head & kHasDictionary) != 0) record.dictionary = DictionaryId{in.varint32()};
  if ((head & kIsShort) != 0) record.page_bytes = in.fixed(2);
  record.payload = in.rest();
  ByteReader::require((head & kUnassigned) == 0 && record.payload.size() == (head & kLengthMask) &&
                          record.page_bytes <= kPageBytes,
                      "malformed descriptor");
  return record;
}

void Record::decode(const codecs::Dictionary* loaded, MutableBytes out) const {
  const codecs::Method* decoder = codecs::find_method(method);
  ByteReader::require(decoder != nullptr && (decoder->takes_dictionary || loaded == nullptr),
                      "unknown method");
  decoder->decode(payload, loaded, out.first(page_bytes));
  std::ranges::fill(out.subspan(page_bytes), 0);
}

}  // namespace dictfs::store
