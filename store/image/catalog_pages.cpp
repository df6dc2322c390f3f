#include "store/image/catalog_pages.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "codecs/zstd_api.h"

namespace dictfs::store::image {
namespace {

constexpr uint64_t kSegmentBytes = 16 * kMiB;
constexpr uint64_t kMaxShareBytes = kPageBytes + 64;
constexpr const char* kMalformedRun = "a run is malformed";
constexpr const char* kMalformedDictionary = "a dictionary is malformed";

// Yields the runs in order, without their positions and counts.
class RunReader {
 public:
  RunReader(const Catalog& catalog, size_t dictionary_count)
      : runs_(catalog.reader(Column::runs)),
        slots_(catalog.reader(Column::slots)),
        descriptors_(catalog.reader(Column::descriptors)),
        bases_(catalog.reader(Column::bases)),
        lengths_(catalog.reader(Column::lengths)),
        shares_(catalog.reader(Column::shares)),
        dictionary_count_(dictionary_count) {}

  bool done() const { return runs_.done(); }

  Run next() {
    const ByteView kinds = slots_.bytes(runs_.varint(kRunSlots));
    ByteReader::require(!kinds.empty() && kinds.back() != kSlotEmpty, kMalformedRun);
    Run run;
    run.effort = static_cast<uint8_t>(runs_.varint(Run::effort_of(codecs::Mode::archive, true)));
    run.is_private = runs_.varint(1) != 0;
    run.slots.resize(kinds.size());
    for (size_t first = 0, end = 1; first < kinds.size(); first = end++) {
      if (kinds[first] == kSlotEmpty) continue;
      ByteReader::require(kinds[first] >= kSlotStarts, kMalformedRun);
      while (end < kinds.size() && end % codecs::kGroupPages != 0 && kinds[end] == kSlotFollows) {
        ++end;
      }
      read_record(std::span(run.slots).subspan(first, end - first));
      run.slots[first].bases = read_bases(bases_, kinds[first] - kSlotStarts, last_quad_);
    }
    return run;
  }

 private:
  void read_record(std::span<Run::Slot> slots) {
    const codecs::MethodId method{descriptors_.byte()};
    if (codecs::find_method(method) == nullptr) {
      throw Error::refused(ENOTSUP, fmt::format("the image has pages of compression method {}, "
                                                "which this dictfs lacks; upgrade dictfs",
                                                number(method)));
    }
    const auto dictionary = static_cast<DictionaryId>(descriptors_.varint(dictionary_count_));
    const uint64_t length = lengths_.varint();
    uint64_t rest = length;
    for (Run::Slot& slot : slots) {
      const uint64_t share =
          &slot == &slots.back()
              ? rest
              : length / slots.size() + static_cast<uint64_t>(shares_.signed_varint());
      ByteReader::require(share > 0 && share <= std::min(rest, kMaxShareBytes), kMalformedRun);
      rest -= share;
      slot = {static_cast<uint16_t>(share), method, &slot != slots.data(), dictionary};
    }
  }

  ByteReader runs_;
  ByteReader slots_;
  ByteReader descriptors_;
  ByteReader bases_;
  ByteReader lengths_;
  ByteReader shares_;
  const size_t dictionary_count_;
  uint64_t last_quad_ = 0;
};

void count_one(uint32_t& count) {
  ByteReader::require(++count != 0, "a page is used too often");
}

}  // namespace

CatalogPages::CatalogPages(const Catalog& catalog, const RowOutput& out)
    : catalog_(catalog), out_(out) {
  read_dictionaries();
  for (RunReader runs(catalog, dictionaries_.size()); !runs.done();) {
    out.allowance.spend(kRunCost);
    const Run run = runs.next();
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      pages_.push_back({0, 0, run.slots[slot].record_bytes, !run.bases_of(slot).empty()});
    }
    pages_.resize(pages_.size() + kRunSlots - run.slots.size());
  }
  for (RunReader runs(catalog, dictionaries_.size()); !runs.done();) {
    const Run run = runs.next();
    for (const Run::Slot& slot : run.slots) {
      slot.bases.for_each_page([&](codecs::PageName name) {
        Counts& base = stored(PageRef(name));
        ByteReader::require(!base.has_bases, "a base has bases itself");
        count_one(base.dependents);
      });
    }
  }
}

// Each is paid for at its full size, though it is loaded only when a page needs it.
void CatalogPages::read_dictionaries() {
  ByteReader bodies = catalog_.reader(Column::bodies);
  for (ByteReader in = catalog_.reader(Column::dictionaries); !in.done();) {
    DictionaryInfo info = DictionaryInfo::decode(in.sized_bytes());
    out_.allowance.spend(kDictionaryCost);
    ByteReader::require(info.pages == 0 && info.catenations == 0, kMalformedDictionary);
    for (const DictionaryId id : info.parts) {
      ByteReader::require(number(id) - 1 < dictionaries_.size(), kMalformedDictionary);
      DictionaryInfo& part = dictionaries_[number(id) - 1];
      ByteReader::require(part.parts.empty(), kMalformedDictionary);
      out_.allowance.spend(part.content_bytes);
      ++part.catenations;
    }
    if (info.parts.empty()) {
      const ByteView body = bodies.bytes(info.packed_bytes);
      ByteReader::require(
          info.content_bytes > 0 && info.content_bytes <= codecs::kMaxDictionaryBytes &&
              ZSTD_getFrameContentSize(body.data(), body.size()) == info.content_bytes,
          kMalformedDictionary);
      out_.allowance.spend(info.content_bytes);
      out_.add(DictionaryInfo::body_key(static_cast<DictionaryId>(dictionaries_.size() + 1)), body);
    }
    dictionaries_.push_back(std::move(info));
  }
}

CatalogPages::Counts& CatalogPages::stored(PageRef page) {
  ByteReader::require(page.bits() < pages_.size() && pages_[page.bits()].share_bytes > 0,
                      "a page is referred to but not stored");
  return pages_[page.bits()];
}

uint64_t CatalogPages::add_reference(PageRef page) {
  Counts& counts = stored(page);
  count_one(counts.references);
  return counts.share_bytes;
}

std::vector<uint64_t> CatalogPages::add_rows(Superblock& superblock) {
  std::vector<uint64_t> lengths;
  RunId& id = superblock.next_run;
  for (RunReader runs(catalog_, dictionaries_.size()); !runs.done(); id = advance(id)) {
    Run run = runs.next();
    for (size_t index = 0; index < run.slots.size(); ++index) {
      Run::Slot& slot = run.slots[index];
      slot.references = pages_[PageRef(id, index).bits()].references;
      slot.dependents = pages_[PageRef(id, index).bits()].dependents;
      if (slot.dictionary != DictionaryId::none) ++dictionaries_[number(slot.dictionary) - 1].pages;
    }
    const uint64_t bytes = run.position_of(run.slots.size()).offset;
    ByteReader::require(run.live_bytes() == bytes, "a record is of no use");
    if (lengths.empty() || lengths.back() + bytes > kSegmentBytes) lengths.push_back(0);
    run.position = {SegmentId{lengths.size()}, lengths.back()};
    lengths.back() += bytes;
    superblock.live_bytes += bytes;
    superblock.dead_base_bytes += run.dead_base_bytes();
    out_.add(Run::key(id), run.encode());
    out_.add(Placement::key(run.position), Placement{id}.encode());
  }
  for (const uint64_t length : lengths) {
    out_.add(SegmentInfo::key(superblock.next_segment), SegmentInfo{length, length}.encode());
    superblock.next_segment = advance(superblock.next_segment);
  }
  superblock.segment_bytes = superblock.live_bytes;
  for (const DictionaryInfo& info : dictionaries_) {
    out_.add(DictionaryInfo::key(superblock.next_dictionary), info.encode());
    superblock.next_dictionary = advance(superblock.next_dictionary);
  }
  return lengths;
}

}  // namespace dictfs::store::image
