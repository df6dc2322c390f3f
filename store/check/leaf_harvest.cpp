#include "store/check/leaf_harvest.h"

#include <bit>

#include "base/error.h"

namespace dictfs::store::check {
namespace {

// Trying each bit of a row this long lets other damage pass once in half a million times.
constexpr size_t kMaxMendedRowBytes = kKiB;
constexpr size_t kMaxMendedRowsPerPage = 3;

using Rows = std::map<Key, HarvestedRow>;

bool take(Rows& rows, Table table, ByteView key, ByteView stored) {
  const std::optional<ByteView> value = unseal_value(table, key, stored);
  if (!value) return false;
  try {
    rows[decode_key(table, key)] = {copy_of(*value), row_checksum(table, key, *value)};
  } catch (const Error&) {
    return false;
  }
  return true;
}

void take_with_one_bit_flipped(Rows& rows, Table table, const Node& node) {
  if (node.key.size() + node.value.size() > kMaxMendedRowBytes) return;
  Bytes row = copy_of(node.key);
  row.insert(row.end(), node.value.begin(), node.value.end());
  const ByteView view = row;
  for (size_t bit = 0; bit < 8 * row.size(); ++bit) {
    row[bit / 8] ^= 1U << bit % 8;
    if (take(rows, table, view.first(node.key.size()), view.subspan(node.key.size()))) return;
    row[bit / 8] ^= 1U << bit % 8;
  }
}

// A page with another's number was written to the wrong place, and may be of any age.
bool may_be_leaf(const Page& page, uint64_t page_number) {
  if (page.number() != page_number) {
    return page.type() == Page::Type::leaf && std::has_single_bit(page.number() ^ page_number);
  }
  return page.type() != Page::Type::branch && page.type() != Page::Type::overflow;
}

}  // namespace

Rows harvest_leaf(LmdbFile& file, uint64_t page_number, std::optional<Table> likely_table) {
  Rows rows;
  const std::optional<Page> page = file.read_page(page_number);
  if (!page || !may_be_leaf(*page, page_number)) return rows;
  std::optional<Table> table;
  std::vector<Node> failed;
  Bytes storage;
  for (const Node& node : page->likely_leaf_nodes()) {
    const ByteView stored = file.read_value(node, storage).value_or(ByteView());
    bool taken = table && take(rows, *table, node.key, stored);
    for (size_t index = 0; !table && index < kTableCount; ++index) {
      taken = take(rows, static_cast<Table>(index), node.key, stored);
      if (taken) table = static_cast<Table>(index);
    }
    if (!taken) failed.push_back(node);
  }
  if (!table) table = likely_table;
  if (!table || failed.size() > kMaxMendedRowsPerPage) return rows;
  for (const Node& node : failed) take_with_one_bit_flipped(rows, *table, node);
  return rows;
}

}  // namespace dictfs::store::check
