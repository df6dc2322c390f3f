#include "store/data/record_reader.h"

#include <fmt/core.h>

#include <algorithm>

#include "codecs/methods/zstd_bases.h"
#include "codecs/similar/fingerprint.h"

namespace dictfs::store {
namespace {

size_t span_bytes(const std::vector<RecordLocation>& records) {
  return records.back().position.offset + records.back().bytes - records.front().position.offset;
}

}  // namespace

void RecordReader::prefetch_bases(const PageLocation& at) {
  if (!at.bases) return;
  for (const auto& records : at.bases->records) {
    if (!records.empty()) segments_.prefetch(records.front().position, span_bytes(records));
  }
}

RecordReader::Quad& RecordReader::quad_of(PageRef page) {
  const uint64_t wanted = page.bits() / codecs::kGroupPages;
  auto found = std::ranges::find(quads_, wanted, &Quad::number);
  if (found == quads_.end()) {
    --found;
    found->number = wanted;
    found->decoded = 0;
    if (!found->bytes) {
      found->bytes = std::make_unique_for_overwrite<std::array<uint8_t, codecs::kGroupBytes>>();
    }
  }
  std::rotate(quads_.begin(), found, found + 1);
  return quads_.front();
}

Record RecordReader::parse(const RecordLocation& at, const codecs::Bases& bases,
                           ByteView stored) const {
  const Record record = Record::parse(stored, store_id_, at.first);
  ByteReader::require(record.page_count == at.page_count && record.bases == bases,
                      "its run gives it other pages or bases");
  return record;
}

void RecordReader::expand(const Record& record, MutableBytes out) {
  const bool has_dictionary = record.dictionary != DictionaryId::none;
  if (has_dictionary && (!dictionary_ || dictionary_->id() != record.dictionary)) {
    dictionary_ = dictionaries_(record.dictionary);
  }
  record.decode(has_dictionary ? dictionary_.get() : nullptr, history_, out);
}

void RecordReader::with_mending(SegmentId segment, FunctionRef<void()> read) {
  try {
    read();
  } catch (const Error& error) {
    if (!is_damage(error) || !segments_.mend(segment, store_id_)) throw;
    read();
  }
}

void RecordReader::load_bases(const std::vector<RecordLocation>& records) {
  Quad& quad = quad_of(records.front().first);
  if (std::ranges::all_of(records, [&](const auto& one) { return quad.has(one.first); })) return;
  const Position start = records.front().position;
  try {
    stored_bases_.resize(span_bytes(records));
    with_mending(start.segment, [&] {
      segments_.read(start, stored_bases_, mode_);
      for (const RecordLocation& at : records) {
        const ByteView stored =
            ByteView(stored_bases_).subspan(at.position.offset - start.offset, at.bytes);
        expand(parse(at, {}, stored), quad.from(at.first));
        quad.add(at);
      }
    });
  } catch (const Error& error) {
    quad.decoded = 0;
    throw error.within(fmt::format("its base at byte {} of {}", start.offset,
                                   to_string(SegmentName{start.segment})));
  }
}

void RecordReader::load_history(const BaseLocations& bases) {
  for (const auto& records : bases.records) {
    if (!records.empty()) load_bases(records);
  }
  history_.clear();
  history_.reserve(codecs::kMaxHistoryBytes);
  bases.names.for_each_page([&](codecs::PageName name) {
    const PageRef page(name);
    ByteWriter(history_).bytes(codecs::trim_zeros(quad_of(page).from(page).first(kPageBytes)));
  });
}

Record RecordReader::decode(const PageLocation& at, ByteView stored, MutableBytes out) {
  const Record record = parse(at.record, at.bases ? at.bases->names : codecs::Bases(), stored);
  if (at.bases) load_history(*at.bases);
  expand(record, out);
  return record;
}

ByteView RecordReader::page(const PageLocation& at, ByteView stored) {
  if (!quad_of(at.page).has(at.page)) {
    // There is room for this quad and those of its bases, so its buffer stays its own.
    const MutableBytes out = quad_of(at.page).from(at.record.first);
    if (stored.empty()) {
      stored_.resize(at.record.bytes);
      with_mending(at.record.position.segment, [&] {
        segments_.read(at.record.position, stored_, mode_);
        decode(at, stored_, out);
      });
    } else {
      decode(at, stored, out);
    }
    quad_of(at.page).add(at.record);
  }
  return quad_of(at.page).from(at.page).first(kPageBytes);
}

}  // namespace dictfs::store
