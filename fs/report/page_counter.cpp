#include "fs/report/page_counter.h"

#include <utility>

#include "store/tree/tree_view.h"

namespace dictfs::fs::report {
namespace {

constexpr size_t kChunksPerStep = 64;

void add_page(PageTally& tally, uint64_t logical_bytes, uint64_t stored_bytes) {
  ++tally.pages;
  tally.logical_bytes += logical_bytes;
  tally.stored_bytes += stored_bytes;
}

}  // namespace

void PageCounter::add_file(const Status& file, Usage& usage, const std::function<void()>& pause) {
  ++usage.files;
  usage.logical_bytes += file.inode.size;
  usage.hole_bytes += file.inode.size;  // Until pages turn up.
  std::optional rest = store::KeyRange::prefix(store::Table::chunks, file.id.inode);
  while (rest) {
    pause();
    store_.view([&](store::MetadataReader& reader) {
      store::TreeView tree(reader, file.id.snapshot);
      RunCache runs(reader);
      size_t count = 0;
      rest = scan(tree, *rest, [&](const store::Row& row) {
        add_chunk(runs, row, file.inode.size, usage);
        return ++count < kChunksPerStep;
      });
    });
  }
}

void PageCounter::add_chunk(RunCache& runs, const store::Row& row, uint64_t file_size,
                            Usage& usage) {
  const auto chunk = store::Chunk::decode(row.value);
  const store::PageIndex first = first_page_of(store::ChunkIndex{row.key.parts[1]});
  for (size_t place = 0; place < chunk.pages().size(); ++place) {
    const store::PageRef page = chunk.at(place);
    if (page.is_hole()) continue;
    const store::Run& run = runs.run_of(page);
    const store::Run::Slot& slot = run.slots[page.slot()];
    const uint64_t bytes = bytes_in_page(file_size, store::advance(first, place));
    usage.hole_bytes -= bytes;
    if (!meet(page, slot)) {
      usage.shared_bytes += bytes;
      continue;
    }
    add_page(usage.data, bytes, slot.record_bytes);
    add_page(usage.methods[slot.method], bytes, slot.record_bytes);
    const auto add_user = [&](codecs::DictionaryKind kind) {
      add_page(usage.dictionaries[store::number(kind)].users, bytes, slot.record_bytes);
    };
    if (run.slots_of(run.group_of(page.slot())).size() > 1)
      add_user(codecs::DictionaryKind::adjacent);
    if (!run.bases_of(page.slot()).empty()) add_user(codecs::DictionaryKind::similar);
    if (slot.dictionary == store::DictionaryId::none) continue;
    const store::DictionaryInfo& info = runs.dictionary(slot.dictionary);
    add_user(info.kind);
    dictionaries_.insert(slot.dictionary);
    dictionaries_.insert(info.parts.begin(), info.parts.end());
  }
}

uint64_t PageCounter::unmet_bytes(const store::KeyRange& range) {
  uint64_t bytes = 0;
  store_.scan(range, [&](store::MetadataReader& reader, const store::Row& row) {
    const bool is_old = row.key.table == store::Table::history;
    const auto value = is_old ? store::history::decode(row.value) : row.value;
    if (!value) return;
    RunCache runs(reader);
    const auto chunk = store::Chunk::decode(*value);
    for (const store::PageRef page : chunk.pages()) {
      if (page.is_hole()) continue;
      const store::Run::Slot& slot = runs.run_of(page).slots[page.slot()];
      if (meet(page, slot)) bytes += slot.record_bytes;
    }
  });
  return bytes;
}

bool PageCounter::meet(store::PageRef page, const store::Run::Slot& slot) {
  if (slot.references == 1 && !several_trees_) return true;
  static_assert(store::kRunSlots <= 64);
  uint64_t& met = met_slots_[page.run()];
  const uint64_t bit = uint64_t{1} << page.slot();
  return (std::exchange(met, met | bit) & bit) == 0;
}

}  // namespace dictfs::fs::report
