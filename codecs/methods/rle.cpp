// rle: run-length coding. Each token brings some literal bytes and then one run. A run repeats the
// value of the run before it unless it brings its own, so runs of one background value cost a byte.
#include <algorithm>

#include "base/serial.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"
#include "codecs/methods/short_copy.h"

namespace dictfs::codecs {
namespace {

// A token is LLLNRRRR. A field at its highest value is continued by a varint.
constexpr unsigned kLiteralsShift = 5;
constexpr size_t kLiteralsField = 7;
constexpr unsigned kNewValueFlag = 0x10;
constexpr size_t kRunField = 15;
constexpr size_t kShortestRun = 2;
// A new value costs a byte now, and often another to change back.
constexpr size_t kShortestRunOfNewValue = 4;

void write_literals(ByteView literals, size_t low_token_bits, PayloadWriter& out) {
  out.byte(std::min(literals.size(), kLiteralsField) << kLiteralsShift | low_token_bits);
  if (literals.size() >= kLiteralsField) out.varint(literals.size() - kLiteralsField);
  out.bytes(literals);
}

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  PayloadWriter out(payload);
  uint8_t run_value = 0;
  size_t literals_at = 0;
  for (size_t at = 0, end = 0; at < page.size(); at = end) {
    const uint8_t value = page[at];
    for (end = at + 1; end < page.size() && page[end] == value;) ++end;
    const bool is_new = value != run_value;
    if (end - at < (is_new ? kShortestRunOfNewValue : kShortestRun)) continue;

    const size_t run = end - at - kShortestRun;
    write_literals(page.subspan(literals_at, at - literals_at),
                   (is_new ? kNewValueFlag : 0) | std::min(run, kRunField), out);
    if (is_new) out.byte(value);
    if (run >= kRunField) out.varint(run - kRunField);
    if (!out.fits()) return std::nullopt;
    run_value = value;
    literals_at = end;
  }
  if (literals_at < page.size()) write_literals(page.subspan(literals_at), 0, out);
  return out.result();
}

inline size_t read_field(size_t field, size_t highest, ByteReader& in) {
  return field < highest ? field : field + in.varint(2 * kPageBytes);
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  ByteReader in(payload);
  uint8_t run_value = 0;
  while (!page.empty()) {
    const uint8_t token = in.byte();
    const size_t literals = read_field(token >> kLiteralsShift, kLiteralsField, in);
    ByteReader::require(literals <= page.size(), "rle literals overrun the page");
    const ByteView unread = payload.last(in.remaining());
    copy_piece(unread, in.bytes(literals).size(), page);
    page = page.subspan(literals);
    if (page.empty()) break;

    if ((token & kNewValueFlag) != 0) run_value = in.byte();
    const size_t run = kShortestRun + read_field(token & kRunField, kRunField, in);
    ByteReader::require(run <= page.size(), "rle run overruns the page");
    fill_piece(run_value, run, page);
    page = page.subspan(run);
  }
  in.expect_end();
}

}  // namespace

const Method kRleMethod{MethodId::rle, "rle", false, encode, decode};

}  // namespace dictfs::codecs
