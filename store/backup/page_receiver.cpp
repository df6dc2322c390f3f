#include "store/backup/page_receiver.h"

#include <algorithm>
#include <cerrno>

#include "codecs/similar/fingerprint.h"
#include "store/engine.h"
#include "store/tree/incoming.h"

namespace dictfs::store {
namespace {

constexpr size_t kMaxWaitingPages = 4096;
constexpr size_t kMaxWaitingRuns = 512;
constexpr size_t kMaxUsedDictionaryBytes = 16 * kMiB;
constexpr size_t kMaxHooksBytes = 2 * kKiB;
constexpr uint64_t kRowBytesPerRun = 768;
constexpr const char* kUnsentPage = "it names a page that was not sent";

// A row that says that some slots of the run stand for holes.
Key incomplete_key(RunId run) {
  return Key(Table::incoming, incoming::Kind::run, run, 1);
}

Error overtaken() {
  return Error::refused(EAGAIN,
                        "pages of the parent snapshot were freed or recompressed meanwhile");
}

}  // namespace

// One frame of records.
struct PageReceiver::Arrival {
  RunId sent_as;
  RunId id;
  uint8_t effort;
  bool is_private;
  Hooks hooks;
  std::map<size_t, std::pair<OwnedRecord, codecs::DictionaryPtr>> records;  // By first slot.
};

PageReceiver::PageReceiver(Store& store, TreeId parent)
    : store_(store),
      parent_(parent),
      dictionaries_(store),
      reader_(store.engine().loader.new_reader()),
      batch_(std::in_place, store.engine().format.store_id, store.engine().dictionaries) {}

const Chunk& PageReceiver::names_in(RunId run) {
  if (const auto changed = names_.find(run); changed != names_.end()) return changed->second;
  if (last_names_.first != run) {
    MetadataReader reader(*store_.engine().metadata);
    const auto stored = reader.get(incoming::run_key(run));
    const auto value = stored ? history::decode(*stored) : std::nullopt;
    last_names_ = {run, Chunk::decode(value.value_or(ByteView()))};
  }
  return last_names_.second;
}

Chunk& PageReceiver::change_names_in(RunId run) {
  return names_.try_emplace(run, names_in(run)).first->second;
}

bool PageReceiver::lacks_pages_of(RunId run) {
  return incomplete_runs_.contains(run) ||
         MetadataReader(*store_.engine().metadata).get(incomplete_key(run));
}

Chunk PageReceiver::translate(const Chunk& chunk) {
  Chunk ours;
  for (size_t place = 0; place < chunk.pages().size(); ++place) {
    const PageRef theirs = chunk.at(place);
    if (theirs.is_hole()) continue;
    ours.set(place, names_in(theirs.run()).at(theirs.slot()));
    if (!ours.at(place).is_hole()) continue;
    ByteReader::require(lacks_pages_of(theirs.run()), kUnsentPage);
    ++missing_pages_;
  }
  return ours;
}

void PageReceiver::add_held(ByteView frame) {
  ByteReader in(frame);
  const RunId run{in.varint(kRunLimit - 1)};
  Chunk& names = change_names_in(run);
  MetadataReader reader(*store_.engine().metadata);
  NamedTree parent(reader, parent_);
  for (size_t total = 0; !in.done();) {
    const size_t first = in.varint(kRunSlots - 1);
    const size_t count = in.varint(kRunSlots - first);
    const InodeId inode{in.varint(kInodeLimit - 1)};
    PageIndex page{in.varint(kMaxFileBytes / kPageBytes)};
    total += count;
    ByteReader::require(count > 0 && total <= kRunSlots && parent.get(Inode::key(inode)),
                        "it points at pages that the parent cannot have");
    Chunk chunk;
    for (size_t slot = first; slot < first + count; ++slot, page = advance(page)) {
      if (slot == first || place_in_chunk(page) == 0) {
        chunk = Chunk::decode(parent.get(Chunk::key(inode, chunk_of(page))).value_or(ByteView()));
      }
      if (names.at(slot).is_hole()) names.set(slot, chunk.at(place_in_chunk(page)));
      if (names.at(slot).is_hole()) incomplete_runs_.insert(run);
    }
  }
}

// Until the next call.
ByteView PageReceiver::content_of(PageRef page) {
  if (const auto waiting = pages_.find(page.bits()); waiting != pages_.end())
    return waiting->second.bytes;
  for (std::optional<PageLocation> tried;;) {
    std::optional<PageLocation> at;
    try {
      at = store_.view([&](MetadataReader& reader) { return PageLocator(reader).locate(page); });
      return reader_.page(*at);
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      if (at && std::exchange(tried, at) != at) continue;
      throw Error::refused(EIO, std::string("the stream builds on a page that is damaged here (") +
                                    error.what() + "); repair this store, or send in full");
    }
  }
}

bool PageReceiver::can_be_base(PageRef page) {
  if (const auto waiting = pages_.find(page.bits()); waiting != pages_.end())
    return waiting->second.can_be_base;
  const auto run = MetadataReader(*store_.engine().metadata).find<Run>(Run::key(page.run()));
  return run && run->is_live(page.slot()) && !run->is_private && run->bases_of(page.slot()).empty();
}

// Nothing if these pages cannot be a record's bases here, in this order.
std::optional<codecs::Bases> PageReceiver::translate(const std::vector<PageRef>& bases) {
  codecs::Bases names;
  for (const PageRef page : bases) {
    const auto base = codecs::BaseQuad::of(page.bits());
    const bool joins = !names.empty() && names[names.size() - 1].quad == base.quad;
    if (joins ? names[names.size() - 1].pages >= base.pages : names.size() == names.kMaxQuads)
      return std::nullopt;
    if (!can_be_base(page)) return std::nullopt;
    names.add(base);
  }
  return names;
}

void PageReceiver::take(Arrival& arrival, size_t slot, const Record& record) {
  Chunk& names = change_names_in(arrival.sent_as);
  bool is_new = false;
  for (size_t i = 0; i < record.page_count; ++i) is_new = is_new || names.at(slot + i).is_hole();
  if (!is_new) return;

  std::vector<PageRef> bases;
  Bytes history;
  record.bases.for_each_page([&](codecs::PageName name) {
    const PageRef theirs(name);
    const PageRef ours = bases.emplace_back(names_in(theirs.run()).at(theirs.slot()));
    if (ours.is_hole() && lacks_pages_of(theirs.run())) {
      throw Error::refused(
          EIO, "the stream builds on a page that the parent snapshot has lost here; send in full");
    }
    ByteReader::require(!ours.is_hole(), kUnsentPage);
    ByteWriter(history).bytes(codecs::trim_zeros(content_of(ours)));
  });
  codecs::DictionaryPtr dictionary;
  if (record.dictionary != DictionaryId::none) {
    dictionary = dictionaries_.find(record.dictionary, Run{.effort = arrival.effort}.mode());
    if (used_.insert(dictionary).second) used_bytes_ += dictionary->decode_memory_bytes();
  }
  Bytes pages(record.page_count * kPageBytes);
  record.decode(dictionary.get(), history, pages);

  const auto own_bases = translate(bases);
  if (own_bases) {
    OwnedRecord kept{slot, record, copy_of(record.payload)};
    kept.descriptor.bases = *own_bases;
    arrival.records[slot] = {std::move(kept), dictionary};
  } else {
    for (OwnedRecord& plain : encode_plainly(slot, pages)) {
      const size_t first = plain.first_slot;
      arrival.records[first] = {std::move(plain), nullptr};
    }
  }
  for (size_t i = 0; i < record.page_count; ++i) {
    const PageRef page(arrival.id, slot + i);
    if (!names.at(slot + i).is_hole()) continue;
    names.set(slot + i, page);
    Waiting& waiting = pages_[page.bits()];
    std::copy_n(&pages[i * kPageBytes], kPageBytes, waiting.bytes.begin());
    waiting.can_be_base = !arrival.is_private && (!own_bases || bases.empty());
  }
}

void PageReceiver::append(Arrival& arrival) {
  if (arrival.records.empty()) return;
  batch_->begin_run(arrival.id, arrival.effort);
  batch_->describe_run(arrival.is_private, std::move(arrival.hooks));
  static constexpr Page kAnyPage{};  // Only the lengths count.
  size_t next = 0;
  for (const auto& [slot, entry] : arrival.records) {
    const Record& record = entry.first.descriptor;
    for (; next < slot; ++next) batch_->add_gap();
    std::vector<codecs::InputPage> pages(record.page_count);
    for (size_t i = 0; i < pages.size(); ++i)
      pages[i].bytes = ByteView(kAnyPage).first(record.page_bytes[i]);
    batch_->add_group({record.page_count, record.method, entry.second, record.bases},
                      entry.first.payload, pages);
    next += record.page_count;
  }
}

void PageReceiver::add_run(ByteView frame) {
  ByteReader in(frame);
  Arrival arrival{.sent_as = RunId{in.varint(kRunLimit - 1)},
                  .id = store_.engine().encoder.take_run_number(),
                  .effort = static_cast<uint8_t>(in.varint(INT8_MAX)),
                  .is_private = in.varint(1) != 0};
  arrival.hooks = Hooks::decode(in.bytes(in.varint(kMaxHooksBytes)));
  std::vector<std::pair<size_t, Record>> records;
  for (size_t next = 0; !in.done();) {
    const size_t slot = in.varint(kRunSlots - 1);
    const Record record = Record::parse(in.sized_bytes(), 0, {arrival.sent_as, slot});
    const auto lengths = std::span(record.page_bytes).first(record.page_count);
    size_t page_bytes = 0;
    for (const size_t length : lengths) page_bytes += length;
    ByteReader::require(
        slot >= next && slot % codecs::kGroupPages + lengths.size() <= codecs::kGroupPages &&
            std::ranges::count(lengths, 0) == 0 && record.payload.size() <= page_bytes,
        "a record is out of place or of the wrong length");
    next = slot + record.page_count;
    records.emplace_back(slot, record);
  }
  // A base may come after its dependent.
  std::stable_partition(records.begin(), records.end(),
                        [](const auto& one) { return one.second.bases.empty(); });
  for (const auto& [slot, record] : records) {
    if (used_bytes_ > 4 * kMaxUsedDictionaryBytes) {
      // The rest makes a run of its own, so that the dictionaries so far can leave memory.
      append(arrival);
      commit(0, [](Edit&) {});
      arrival = {arrival.sent_as, store_.engine().encoder.take_run_number(), arrival.effort,
                 arrival.is_private};
    }
    take(arrival, slot, record);
  }
  append(arrival);
}

bool PageReceiver::is_full() const {
  const uint64_t max_bytes = store_.engine().segment_target.segment_bytes / 4;
  return pages_.size() >= kMaxWaitingPages || batch_->size_bytes() >= max_bytes ||
         std::max(names_.size(), batch_->members().size()) >= kMaxWaitingRuns ||
         used_bytes_ >= kMaxUsedDictionaryBytes;
}

void PageReceiver::commit(uint64_t more_bytes, FunctionRef<void(Edit&)> more) {
  Engine& engine = store_.engine();
  const auto claim = engine.admission.claim(more_bytes + names_.size() * kRowBytesPerRun);
  if (batch_->size_bytes() > 0) {
    batch_->write(engine.log, Purpose::growth);
    engine.log.sync();
  }
  engine.admission.commit_large([&](Edit& edit) {
    Ledger& ledger = edit.ledger();
    batch_->enter_as_new(ledger);
    for (const RunBatch::Member& member : batch_->members()) {
      for (const Run::Slot& slot : member.run.slots) {
        if (!ledger.can_build_on(slot.bases)) throw overtaken();
      }
    }
    for (const auto& [run, names] : names_) {
      for (const PageRef page : names.pages()) {
        if (!page.is_hole() && !ledger.can_refer_to(page)) throw overtaken();
      }
      if (!names.pages().empty()) incoming::put(edit, incoming::run_key(run), names.encode());
    }
    for (const RunId run : incomplete_runs_) incoming::put(edit, incomplete_key(run), std::nullopt);
    more(edit);
  });
  batch_.emplace(engine.format.store_id, engine.dictionaries);
  pages_.clear();
  names_.clear();
  last_names_ = {};
  incomplete_runs_.clear();
  used_.clear();
  used_bytes_ = 0;
}

}  // namespace dictfs::store
