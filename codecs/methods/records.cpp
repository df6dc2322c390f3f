// Chooses each record's coding and writes the payload.
#include "codecs/methods/records.h"

#include <algorithm>
#include <array>

#include "base/error.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"
#include "codecs/methods/records_huffman.h"
#include "codecs/methods/records_identifier.h"
#include "codecs/vector/padding.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs {
namespace records {
namespace {

struct Plan {
  std::array<Layout, kRecordsPerPage> layouts;
  size_t record_count = 0;
  size_t payload_bytes = 0;
  bool has_table = false;
};

// The page's own bytes of a record: fewer than a whole one at its end.
ByteView record_at(ByteView page, size_t index) {
  const ByteView rest = page.subspan(index * kRecordBytes);
  return rest.first(std::min(rest.size(), kRecordBytes));
}

// Candidates come in the order of Coding, so a tie goes to the quicker decoder.
void prefer_if_shorter(Layout& best, Coding coding, size_t amount) {
  const Layout candidate{coding, static_cast<uint16_t>(amount)};
  if (candidate.body_bytes() < best.body_bytes()) best = candidate;
}

Layout choose_without_huffman(RecordFacts facts) {
  if (facts.nonzero_count == 0) return {Coding::zero, 0};
  const bool seven_bit = facts.top_bit_count == 0;
  Layout best{seven_bit ? Coding::seven_bit : Coding::raw, kRecordBytes};
  prefer_if_shorter(best, Coding::bitmask_eight_bit, facts.nonzero_count);
  if (seven_bit) prefer_if_shorter(best, Coding::bitmask_seven_bit, facts.nonzero_count);
  return best;
}

Plan plan_without_huffman(const PageSurvey& survey) {
  Plan plan{.record_count = divide_up(survey.size_bytes, kRecordBytes)};
  for (size_t i = 0; i < plan.record_count; ++i) {
    plan.layouts[i] = choose_without_huffman(survey.records[i]);
    plan.payload_bytes += 1 + plan.layouts[i].body_bytes();
  }
  return plan;
}

// Uses Huffman codings only if together they repay their table.
Plan plan_records(ByteView page, const PageSurvey& survey, const HuffmanEncoder& huffman) {
  const Plan plain = plan_without_huffman(survey);
  Plan plan = plain;
  plan.has_table = true;
  plan.payload_bytes = kHuffmanTableBytes;
  for (size_t i = 0; i < plan.record_count; ++i) {
    const size_t nonzero_count = survey.records[i].nonzero_count;
    if (nonzero_count > 0) {
      const ByteView record = record_at(page, i);
      const size_t zero_bits = huffman.zero_code_bits();
      const size_t nonzero_bits =
          huffman.count_code_bits(record) - (record.size() - nonzero_count) * zero_bits;
      const size_t whole_bits = nonzero_bits + (kRecordBytes - nonzero_count) * zero_bits;
      prefer_if_shorter(plan.layouts[i], Coding::huffman, divide_up(whole_bits, 8));
      prefer_if_shorter(plan.layouts[i], Coding::bitmask_huffman, divide_up(nonzero_bits, 8));
    }
    plan.payload_bytes += 1 + plan.layouts[i].body_bytes();
  }
  return plan.payload_bytes < plain.payload_bytes ? plan : plain;
}

void write_body(ByteView record, Layout layout, const HuffmanEncoder& huffman, PayloadWriter& out) {
  if (layout.coding == Coding::zero) return;
  const Kernels& kernels = active_kernels();
  ByteView values = record;
  std::array<uint8_t, kRecordBytes + kSlackBytes> nonzero;
  if (layout.bitmask_bytes() > 0) {
    std::array<uint8_t, kBitmaskBytes> bitmask;
    const size_t count = kernels.remove_value(record, 0, bitmask.data(), nonzero.data());
    store_word(bitmask.data(), ~load_word(bitmask.data()));
    out.bytes(bitmask);
    // Seven-bit packing takes whole words, and its padding bits must be 0.
    store_word(&nonzero[count], 0);
    values = ByteView(nonzero).first(count);
  }
  if (layout.is_huffman()) {
    huffman.write_codes(values, out);
  } else if (layout.is_seven_bit()) {
    std::array<uint8_t, kRecordBytes + kSlackBytes> packed;
    const ByteView words(values.data(), divide_up(values.size(), kWordBytes) * kWordBytes);
    kernels.gather_bits(words, 0x7f, packed.data());
    out.bytes(ByteView(packed).first(layout.value_bytes()));
  } else {
    out.bytes(values);
  }
}

}  // namespace

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  const HuffmanEncoder huffman(count_bytes(page));
  const Plan plan = plan_records(page, survey_page(page), huffman);
  if (plan.payload_bytes > payload.size()) return std::nullopt;

  PayloadWriter out(payload);
  for (size_t i = 0; i < plan.record_count; ++i) out.byte(identifier_of(plan.layouts[i]));
  const size_t whole_bytes = whole_record_bytes(page.size());
  const PaddedRecord last(page.subspan(whole_bytes));
  for (size_t i = 0; i < plan.record_count; ++i) {
    const ByteView record = i * kRecordBytes < whole_bytes ? record_at(page, i) : last.view();
    write_body(record, plan.layouts[i], huffman, out);
  }
  if (plan.has_table) huffman.write_table(out);
  DICTFS_ASSERT(out.size() == plan.payload_bytes);
  return out.result();
}

}  // namespace records

size_t records_payload_bytes(ByteView page, const PageSurvey& survey, const Histogram& histogram) {
  return records::plan_records(page, survey, records::HuffmanEncoder(histogram)).payload_bytes;
}

const Method kRecordsMethod{MethodId::records, "records", false, records::encode, records::decode};

}  // namespace dictfs::codecs
