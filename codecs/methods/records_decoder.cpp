// One kernel writes every record but the Huffman-coded ones, whose places it only steps over. Those
// are then decoded side by side, which the identifiers allow by giving every start beforehand.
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

constexpr uint8_t kFirstHuffmanIdentifier = kFirstIdentifiers[static_cast<size_t>(Coding::huffman)];

constexpr BodyShape shape_of(Layout layout) {
  const bool has_bitmask = layout.bitmask_bytes() > 0;
  return {.implied_bitmap = has_bitmask || layout.coding == Coding::zero ? 0 : UINT64_MAX,
          .stored_bitmap_filter = has_bitmask ? UINT64_MAX : 0,
          .values_at = static_cast<uint32_t>(layout.bitmask_bytes()),
          .value_count = layout.amount,
          .value_bits = layout.traits().bits_per_amount,
          .body_bytes = static_cast<uint32_t>(layout.body_bytes())};
}

constexpr auto kShapes = [] {
  std::array<BodyShape, kIdentifierCount> shapes{};
  for (size_t identifier = 0; identifier < shapes.size(); ++identifier) {
    shapes[identifier] = shape_of(layout_of(static_cast<uint8_t>(identifier)));
  }
  return shapes;
}();

// To the kernel, a Huffman-coded record is all zeros.
constexpr auto kKernelShapes = [] {
  std::array<BodyShape, kIdentifierCount> shapes = kShapes;
  for (size_t identifier = kFirstHuffmanIdentifier; identifier < shapes.size(); ++identifier) {
    shapes[identifier] = {.value_bits = 8, .body_bytes = shapes[identifier].body_bytes};
  }
  return shapes;
}();

void decode_huffman_records(ByteView identifiers, const uint8_t* body, ByteView table,
                            MutableBytes records) {
  PageScratch values;
  std::array<uint8_t, kRecordsPerPage * kBitmaskBytes> zero_bitmaps;
  std::array<HuffmanJob, kRecordsPerPage> jobs;
  size_t job_count = 0;
  for (size_t i = 0; i < identifiers.size(); body += kShapes[identifiers[i++]].body_bytes) {
    if (identifiers[i] < kFirstHuffmanIdentifier) continue;
    const BodyShape& shape = kShapes[identifiers[i]];
    const uint64_t places = shape.bitmap_of(body);
    store_word(&zero_bitmaps[i * kBitmaskBytes], ~places);
    jobs[job_count++] = {body + shape.values_at, shape.body_bytes - shape.values_at,
                         count_ones(places), &values[i * kRecordBytes]};
  }
  decode_huffman(table, std::span(jobs).first(job_count));

  const Kernels& kernels = active_kernels();
  for (size_t i = 0; i < identifiers.size(); ++i) {
    if (identifiers[i] < kFirstHuffmanIdentifier) continue;
    kernels.restore_value(&zero_bitmaps[i * kBitmaskBytes], 0, &values[i * kRecordBytes],
                          records.subspan(i * kRecordBytes, kRecordBytes));
  }
}

void decode_whole_records(ByteView payload, MutableBytes records) {
  ByteReader in(payload);
  const ByteView identifiers = in.bytes(records.size() / kRecordBytes);
  uint8_t highest = 0;
  for (const uint8_t identifier : identifiers) highest = std::max(highest, identifier);
  ByteReader::require(highest < kIdentifierCount, "records payload has an unknown identifier");

  // No body is longer than a record, so whatever the identifiers say, reads stay in this copy.
  PageScratch bodies;
  const ByteView unread = payload.last(in.remaining());
  copy_with_slack(unread.first(std::min(unread.size(), kPageBytes)), bodies);
  const std::optional<size_t> body_bytes = active_kernels().expand_records(
      identifiers, kKernelShapes.data(), bodies.data(), records.data());
  if (!body_bytes) throw Error::corruption("records bitmask disagrees with its identifier");
  in.bytes(*body_bytes);
  if (highest >= kFirstHuffmanIdentifier) {
    decode_huffman_records(identifiers, bodies.data(), in.bytes(kHuffmanTableBytes), records);
  }
  in.expect_end();
}

}  // namespace

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  DICTFS_ASSERT(page.size() <= kPageBytes);
  if (page.size() % kRecordBytes == 0) {
    decode_whole_records(payload, page);
    return;
  }
  PageScratch padded;
  decode_whole_records(payload,
                       MutableBytes(padded).first(whole_record_bytes(page.size()) + kRecordBytes));
  std::copy_n(padded.data(), page.size(), page.data());
}

}  // namespace dictfs::codecs::records
