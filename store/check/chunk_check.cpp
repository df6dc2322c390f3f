#include <algorithm>
#include <map>

#include "store/check/page_check.h"
#include "store/check/tree_series.h"
#include "store/tree/incoming.h"

namespace dictfs::store::check {
namespace {

// The pages that each file has lost, by FileId::bits().
using Losses = std::map<uint64_t, std::vector<ByteRange>>;

void check_chunk(Inspection& inspection, const TreeSeries& series, PageCheck& pages, const Row& row,
                 Losses& losses) {
  const bool is_version = row.key.table == Table::history;
  const std::optional<ByteView> value = is_version ? history::decode(row.value) : row.value;
  if (!value) return;
  const Key key = is_version ? history::row_of(row.key) : row.key;
  Chunk chunk = Chunk::decode(*value);
  std::vector<ByteRange> lost;
  for (size_t place = 0; place < chunk.pages().size(); ++place) {
    if (chunk.at(place).is_hole() || pages.add_reference(chunk.at(place))) continue;
    append_range(lost, {key.parts[1] * kChunkBytes + place * kPageBytes, kPageBytes});
    chunk.set(place, PageRef());
  }
  if (lost.empty()) return;

  const auto trees = series.trees_seeing(row.key);
  for (const Tree& tree : trees) {
    auto& ranges = losses[FileId{InodeId{key.parts[0]}, tree.id}.bits()];
    ranges.insert(ranges.end(), lost.begin(), lost.end());
  }
  if (trees.empty()) {
    inspection.note(Kind::row, fmt::format("row {}, of a deleted snapshot, names unreadable pages",
                                           to_string(row.key)));
  }
  const auto rest = chunk.pages().empty() ? std::nullopt : std::optional(chunk.encode());
  inspection.rows.set(row.key, is_version ? history::encode(rest) : rest);
}

// A receive that has lost pages can only start again, so it loses its state.
void check_incoming(Inspection& inspection, PageCheck& pages) {
  bool has_losses = false;
  inspection.each(Table::incoming, [&](const Row& row) {
    const auto value = incoming::holds_pages(row.key) ? history::decode(row.value) : std::nullopt;
    if (!value) return;
    Chunk chunk = Chunk::decode(*value);
    const size_t count = chunk.data_pages();
    for (size_t place = 0; place < chunk.pages().size(); ++place) {
      if (!chunk.at(place).is_hole() && !pages.add_reference(chunk.at(place)))
        chunk.set(place, PageRef());
    }
    if (chunk.data_pages() == count) return;
    has_losses = true;
    const auto rest = chunk.pages().empty() ? std::nullopt : std::optional(chunk.encode());
    inspection.rows.put(row.key, history::encode(rest));
  });
  if (!has_losses) return;
  inspection.note(Kind::row, "an unfinished receive has unreadable pages, and must start again");
  inspection.rows.erase(incoming::state_key());
}

void settle_loss(Inspection& inspection, const TreeSeries& series, FileId file,
                 std::vector<ByteRange> pieces) {
  auto inode = TreeView(inspection.rows, file.snapshot).find_inode(file.inode);
  if (!inode) return;  // Only in a tree that is half restored.
  std::ranges::sort(pieces, {}, &ByteRange::offset);
  std::vector<ByteRange> ranges;
  uint64_t page_count = 0;
  for (const auto& [offset, length] : pieces) {
    page_count += length / kPageBytes;
    append_range(ranges, {offset, std::min(length, inode->size - std::min(inode->size, offset))});
  }
  const uint64_t kept = inode->data_pages - std::min(inode->data_pages, page_count);
  inode->stored_bytes = kept == 0 ? 0 : inode->stored_bytes / inode->data_pages * kept;
  inode->data_pages = kept;
  series.set_row(file.snapshot, Inode::key(file.inode), inode->encode());
  inspection.report.problems.push_back(unreadable_pages(file, std::move(ranges)));
}

}  // namespace

void check_chunks(Inspection& inspection, PageCheck& pages) {
  inspection.begin_phase("checking references");
  const TreeSeries series(inspection);
  Losses losses;
  for (const KeyRange& range :
       {KeyRange::prefix(Table::chunks), KeyRange::prefix(Table::history, Table::chunks)}) {
    inspection.each(inspection.rows, range,
                    [&](const Row& row) { check_chunk(inspection, series, pages, row, losses); });
  }
  check_incoming(inspection, pages);
  for (auto& [file, ranges] : losses) {
    settle_loss(inspection, series, FileId::from_bits(file), std::move(ranges));
  }
}

}  // namespace dictfs::store::check
