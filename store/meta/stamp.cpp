#include "store/meta/stamp.h"

#include "store/meta/fields.h"

namespace dictfs::store {
namespace {

constexpr uint64_t kMarksTag = 1;
constexpr uint64_t kMarkLimit = uint64_t{1} << 62;

}  // namespace

bool Stamp::counts(const Key& key) {
  return key.table != Table::dictionary_bodies && key != Stamp::key();
}

Stamp Stamp::decode(ByteView value) {
  ByteReader in(value);
  Stamp stamp{in.fixed(8), in.fixed(8)};
  ByteReader marks(Fields(in.rest()).bytes(kMarksTag));
  if (marks.done()) return stamp;
  const auto next = [&] { return marks.varint(kMarkLimit); };
  stamp.journal = {next(), next()};
  stamp.log = {SegmentId{next()}, {SegmentId{next()}, next()}, next(), next(), next()};
  marks.expect_end();
  return stamp;
}

Bytes Stamp::encode() const {
  Bytes marks;
  for (const uint64_t mark :
       {journal.pages_from, journal.rows_from, number(log.first), number(log.end.segment),
        log.end.offset, log.next_frame, log.checkpoint_bytes, log.total_bytes}) {
    ByteWriter(marks).varint(mark);
  }
  Bytes value;
  ByteWriter out(value);
  out.fixed(generation, 8);
  out.fixed(digest, 8);
  if (!is_format_1()) out.bytes(FieldWriter().bytes(kMarksTag, marks).view());
  return value;
}

}  // namespace dictfs::store
