// Locates every record from the identifiers, turns Huffman codes into plain values, and then has
// one kernel write all the records, whatever their codings.
#include <algorithm>
#include <array>

#include "base/serial.h"
#include "codecs/methods/records.h"
#include "codecs/methods/records_huffman.h"
#include "codecs/methods/records_identifier.h"
#include "codecs/vector/padding.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs::records {
namespace {

// What an identifier says, in the form that locates a record without a branch.
struct Shape {
  RecordSource source;  // For a body at offset 0, without the bitmask that it may store.
  uint64_t stored_bitmap_filter = 0;  // All 1 bits if the body starts with a bitmask.
  size_t body_bytes = 0;
};

constexpr auto kShapes = [] {
  std::array<Shape, kIdentifierCount> shapes{};
  for (size_t identifier = 0; identifier < shapes.size(); ++identifier) {
    const Layout layout = layout_of(static_cast<uint8_t>(identifier));
    const bool has_bitmask = layout.bitmask_bytes() > 0;
    const RecordSource source{has_bitmask || layout.coding == Coding::zero ? 0 : UINT64_MAX,
                              static_cast<uint32_t>(layout.bitmask_bytes()), layout.amount,
                              static_cast<uint16_t>(layout.is_seven_bit() ? 7 : 8)};
    shapes[identifier] = {source, has_bitmask ? UINT64_MAX : 0, layout.body_bytes()};
  }
  return shapes;
}();

constexpr uint8_t kFirstHuffmanIdentifier = kFirstIdentifiers[static_cast<size_t>(Coding::huffman)];

// The work buffer holds a copy of the bodies, and further on the values of Huffman-coded records.
// No body is longer than a record, so whatever the identifiers say, reads stay inside it.
constexpr size_t kHuffmanValuesAt = kPageBytes + kSlackBytes;
using WorkBuffer = std::array<uint8_t, kHuffmanValuesAt + kPageBytes + kSlackBytes>;

// Returns the length of all the bodies.
size_t locate_records(ByteView identifiers, const WorkBuffer& work, RecordSource* sources) {
  size_t at = 0;
  for (const uint8_t identifier : identifiers) {
    const Shape& shape = kShapes[identifier];
    RecordSource& source = *sources++;
    source = shape.source;
    source.bitmap = shape.source.bitmap | (load_word(&work[at]) & shape.stored_bitmap_filter);
    source.values_at = shape.source.values_at + static_cast<uint32_t>(at);
    at += shape.body_bytes;
  }
  return at;
}

// Points the sources of Huffman-coded records at their decoded values.
void decode_huffman_records(ByteView identifiers, ByteView table, WorkBuffer& work,
                            RecordSource* sources) {
  std::array<HuffmanJob, kRecordsPerPage> jobs;
  size_t job_count = 0;
  for (size_t i = 0; i < identifiers.size(); ++i) {
    if (identifiers[i] < kFirstHuffmanIdentifier) continue;
    RecordSource& source = sources[i];
    const RecordSource codes = source;
    source.values_at = static_cast<uint32_t>(kHuffmanValuesAt + i * kRecordBytes);
    source.value_count = static_cast<uint16_t>(count_ones(source.bitmap));
    jobs[job_count++] = {codes.values_at, codes.value_count, source.values_at, source.value_count};
  }
  decode_huffman(table, std::span(jobs).first(job_count), work.data());
}

}  // namespace

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  DICTFS_ASSERT(page.size() <= kPageBytes);
  ByteReader in(payload);
  const ByteView identifiers = in.bytes(divide_up(page.size(), kRecordBytes));
  uint8_t highest = 0;
  for (const uint8_t identifier : identifiers) highest = std::max(highest, identifier);
  ByteReader::require(highest < kIdentifierCount, "records payload has an unknown identifier");

  alignas(kRecordBytes) WorkBuffer work;
  const ByteView unread = payload.last(in.remaining());
  copy_with_slack(unread.first(std::min(unread.size(), kPageBytes)), work);
  std::array<RecordSource, kRecordsPerPage> sources;
  in.bytes(locate_records(identifiers, work, sources.data()));
  if (highest >= kFirstHuffmanIdentifier) {
    decode_huffman_records(identifiers, in.bytes(kHuffmanTableBytes), work, sources.data());
  }
  in.expect_end();

  std::span<const RecordSource> pending(sources);
  const auto expand = [&](MutableBytes out) {
    const size_t count = out.size() / kRecordBytes;
    ByteReader::require(
        active_kernels().expand_records(pending.first(count), work.data(), out.data()),
        "records bitmask disagrees with its identifier");
    pending = pending.subspan(count);
  };
  fill_by_records(page, expand, expand);
}

}  // namespace dictfs::codecs::records
