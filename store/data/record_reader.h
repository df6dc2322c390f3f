#pragma once

#include <functional>

#include "base/function_ref.h"
#include "store/data/page_locator.h"
#include "store/data/record.h"
#include "store/segments/segment_reader.h"

namespace dictfs::store {

// Checks and decodes records, and fetches their bases. Keeps the last dictionary and the last few
// quads, which neighbours often need again. For one task on one thread, without the metadata lock.
class RecordReader {
 public:
  using DictionarySource = std::function<codecs::DictionaryPtr(DictionaryId)>;

  RecordReader(uint64_t store_id, SegmentReader& segments, DictionarySource dictionaries,
               OpenMode mode = OpenMode::read)
      : store_id_(store_id),
        segments_(segments),
        dictionaries_(std::move(dictionaries)),
        mode_(mode) {}

  // Has the host start on the bases, so that they and the record are read at the same time.
  void prefetch_bases(const PageLocation& at);
  // Decodes a record that the caller has read into a whole page of `out` for each of its pages.
  Record decode(const PageLocation& at, ByteView stored, MutableBytes out);
  // The whole page, until the next call. Reads its record unless that is `stored`.
  ByteView page(const PageLocation& at, ByteView stored = {});
  // Calls `read`, and once more if it meets damage that the segment's parity makes up for.
  void with_mending(SegmentId segment, FunctionRef<void()> read);

 private:
  struct Quad {
    uint64_t number = 0;
    unsigned decoded = 0;  // A bit for each page.
    std::unique_ptr<std::array<uint8_t, codecs::kGroupBytes>> bytes;

    bool has(PageRef page) const { return (decoded >> page.bits() % codecs::kGroupPages & 1) != 0; }
    MutableBytes from(PageRef page) const {
      return MutableBytes(*bytes).subspan(page.bits() % codecs::kGroupPages * kPageBytes);
    }
    void add(const RecordLocation& record) {
      decoded |= ((1U << record.page_count) - 1) << record.first.bits() % codecs::kGroupPages;
    }
  };

  Quad& quad_of(PageRef page);
  void load_history(const BaseLocations& bases);
  void load_bases(const std::vector<RecordLocation>& records);
  Record parse(const RecordLocation& at, const codecs::Bases& bases, ByteView stored) const;
  void expand(const Record& record, MutableBytes out);

  uint64_t store_id_;
  SegmentReader& segments_;
  DictionarySource dictionaries_;
  OpenMode mode_;
  codecs::DictionaryPtr dictionary_;
  std::array<Quad, 2 + codecs::Bases::kMaxQuads> quads_;  // The last used first.
  Bytes history_;
  Bytes stored_;
  Bytes stored_bases_;
};

}  // namespace dictfs::store
