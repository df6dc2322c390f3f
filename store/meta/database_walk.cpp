#include "store/meta/database_walk.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/serial.h"
#include "store/common/checksum.h"

namespace dictfs::store::check {
namespace {

constexpr size_t kMaxDepth = 32;
// The flags that decide how a tree's keys compare and how its values are laid out.
constexpr uint16_t kLayoutFlags = 0x7e;
constexpr uint16_t kNumberKeysFlag = 0x08;

uint64_t number_in(ByteView key) {
  ByteReader::require(key.size() == kWordBytes, "a key has the wrong length");
  return ByteReader(key).fixed(kWordBytes);
}

bool is_below(ByteView left, ByteView right, bool are_numbers) {
  return are_numbers ? number_in(left) < number_in(right) : as_text(left) < as_text(right);
}

}  // namespace

DatabaseWalk::DatabaseWalk(LmdbFile& file, const ProgressCallback& progress)
    : file_(file), progress_(progress), uses_(file.page_count()) {}

void DatabaseWalk::note(std::string fault) {
  if (!fault_) fault_ = std::move(fault);
}

void DatabaseWalk::walk_commit(const MetaPage& meta) {
  last_page_ = meta.last_page;
  std::vector<uint64_t> past_end;
  walk({.name = "the free list",
        .has_number_keys = true,
        .visit =
            [&](ByteView key, ByteView value) {
              ByteReader::require(number_in(key) - 1 < meta.transaction, "a key is out of range");
              take_free_pages(value, past_end);
            }},
       meta.free_list);
  has_sound_free_list_ = !fault_;
  walk_tables(meta.catalog);

  // Pages that were freed by the commit that took them are never written.
  std::ranges::sort(past_end);
  if (std::ranges::adjacent_find(past_end) != past_end.end() ||
      last_page_ >= file_.page_count() + past_end.size()) {
    note(fmt::format("it is cut short: it ends before page {}", last_page_));
  }
  const auto both =
      std::ranges::find_if(uses_, [](const PageUse& use) { return use.is_reached && use.is_free; });
  if (both != uses_.end()) {
    note(fmt::format("page {} is both in use and free", both - uses_.begin()));
    has_sound_free_list_ = false;
  }
}

void DatabaseWalk::take_free_pages(ByteView list, std::vector<uint64_t>& past_end) {
  ByteReader in(list);
  uint64_t previous = UINT64_MAX;
  for (uint64_t count = in.fixed(kWordBytes); count > 0; --count) {
    const uint64_t page = in.fixed(kWordBytes);
    ByteReader::require(page >= kFirstDataPage && page <= last_page_ && page < previous,
                        "a free page is out of range or order");
    previous = page;
    if (page >= uses_.size()) {
      past_end.push_back(page);
      continue;
    }
    ByteReader::require(!uses_[page].is_free, "a page is free twice");
    uses_[page].is_free = true;
  }
}

std::array<TreeRoot, kTableCount> DatabaseWalk::read_catalog(const TreeRoot& catalog) {
  std::array<TreeRoot, kTableCount> roots;
  size_t found = 0;
  walk({.name = "the list of tables",
        .node_flags = Node::kHoldsTree,
        .visit =
            [&](ByteView name, ByteView value) {
              size_t index = 0;
              while (index < kTableCount && as_text(name) != name_of(static_cast<Table>(index))) {
                ++index;
              }
              ByteReader::require(index < kTableCount, "a table has an unknown name");
              roots[index] = TreeRoot::decode(value);
              found += index < kFormat1TableCount ? 1 : 0;
            }},
       catalog);
  found_all_tables_ = found == kFormat1TableCount;
  if (!found_all_tables_) note("a table is missing");
  return roots;
}

void DatabaseWalk::walk_settings(const TreeRoot& catalog) {
  walk_table(Table::settings, read_catalog(catalog)[number(Table::settings)]);
}

void DatabaseWalk::walk_tables(const TreeRoot& catalog) {
  const auto roots = read_catalog(catalog);
  for (size_t index = 0; index < kTableCount; ++index) {
    walk_table(static_cast<Table>(index), roots[index]);
  }
  if (!stamp_) note("it has no commit stamp");
  if (stamp_ && stamp_->digest != digest_) note("its rows are not those of its last commit");
}

void DatabaseWalk::walk_table(Table table, const TreeRoot& root) {
  const std::string name = fmt::format("table {}", name_of(table));
  const auto visit = [&](ByteView stored_key, ByteView stored) {
    const std::optional<ByteView> value = unseal_value(table, stored_key, stored);
    if (!value) {
      ByteReader::require(table == Table::dictionary_bodies, "a row fails its checksum");
      ++damaged_bodies_;
      return;
    }
    const Key key = decode_key(table, stored_key);
    if (key == Stamp::key()) stamp_ = Stamp::decode(*value);
    if (Stamp::counts(key))
      digest_ += ByteReader(stored.last(kChecksumBytes)).fixed(kChecksumBytes);
  };
  walk({.name = name, .table = table, .visit = visit}, root);
}

void DatabaseWalk::walk(const Tree& tree, const TreeRoot& root) {
  const bool is_empty = root.page == TreeRoot::kNoPage;
  // The free list's flags also hold those of the whole file.
  const uint16_t flags =
      tree.has_number_keys ? (root.flags & kLayoutFlags) ^ kNumberKeysFlag : root.flags;
  if (flags != 0 || is_empty != (root.depth == 0) || root.depth > kMaxDepth) {
    note(fmt::format("the root of {} is damaged", tree.name));
  }
  if (!is_empty) descend(tree, root.page, std::clamp<size_t>(root.depth, 1, kMaxDepth), {});
}

void DatabaseWalk::descend(const Tree& tree, uint64_t number, size_t levels, const Bounds& bounds) {
  try {
    walk_page(tree, number, levels, bounds);
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    note(fmt::format("page {}, in {}: {}", number, tree.name, error.what()));
  }
}

void DatabaseWalk::reach(uint64_t number) {
  ByteReader::require(number >= kFirstDataPage && number <= last_page_, "there is no such page");
  ByteReader::require(number < uses_.size(), "the file ends before it");
  ByteReader::require(!uses_[number].is_reached, "it is used twice");
  uses_[number].is_reached = true;
  if (reached_count_++ % 1024 == 0) {
    progress_({"checking the database", reached_count_, uses_.size(), Progress::Unit::items});
  }
}

Page DatabaseWalk::load(uint64_t number) {
  std::optional<Page> page = file_.read_page(number);
  if (!page) throw Error::corruption("the disk cannot read it");
  ByteReader::require(page->number() == number, "its header is damaged");
  return std::move(*page);
}

void DatabaseWalk::walk_page(const Tree& tree, uint64_t number, size_t levels,
                             const Bounds& bounds) {
  const bool is_leaf = levels == 1;
  reach(number);
  if (is_leaf) uses_[number].leaf_of = tree.table;
  const Page page = load(number);
  ByteReader::require(page.type() == (is_leaf ? Page::Type::leaf : Page::Type::branch),
                      "it is of the wrong type");
  const std::vector<Node> nodes = page.nodes();
  const auto below = [&](ByteView left, ByteView right) {
    return is_below(left, right, tree.has_number_keys);
  };
  // The first key of a branch means nothing.
  const size_t first = is_leaf ? 0 : 1;
  for (size_t i = first; i < nodes.size(); ++i) {
    const ByteView key = nodes[i].key;
    const bool is_after =
        i > first ? below(nodes[i - 1].key, key) : !bounds.low || !below(key, *bounds.low);
    ByteReader::require(is_after && (!bounds.high || below(key, *bounds.high)),
                        "its keys are out of order");
  }
  for (size_t i = 0; i < nodes.size(); ++i) {
    if (is_leaf) {
      visit_leaf_node(tree, nodes[i]);
    } else {
      descend(tree, nodes[i].page, levels - 1,
              {i == 0 ? bounds.low : nodes[i].key,
               i + 1 == nodes.size() ? bounds.high : nodes[i + 1].key});
    }
  }
}

void DatabaseWalk::visit_leaf_node(const Tree& tree, const Node& node) {
  ByteReader::require((node.flags & ~Node::kOnOverflowPages) == tree.node_flags,
                      "a node has the wrong flags");
  if ((node.flags & Node::kOnOverflowPages) != 0) {
    reach(node.page);
    const Page first = load(node.page);
    ByteReader::require(
        first.type() == Page::Type::overflow &&
            first.overflow_page_count() >= file_.overflow_pages_for(node.value_bytes),
        "the header of an overflow page is damaged");
    for (uint64_t i = 1; i < first.overflow_page_count(); ++i) reach(node.page + i);
  }
  Bytes storage;
  tree.visit(node.key, file_.read_value(node, storage).value_or(ByteView()));
}

std::optional<MetaPage> newest_meta_page(const LmdbFile& file) {
  const auto& [first, second] = file.metas();
  return !first || (second && second->transaction > first->transaction) ? second : first;
}

std::optional<std::string> doubt_meta_pages(LmdbFile& file) {
  const auto& [first, second] = file.metas();
  if (!first || !second) return fmt::format("meta page {} is damaged or missing", first ? 1 : 0);
  const bool second_is_newer = second->transaction > first->transaction;
  const MetaPage& newer = second_is_newer ? *second : *first;
  const MetaPage& older = second_is_newer ? *first : *second;
  const auto stamp_of = [&](const MetaPage& meta) {
    const ProgressCallback quiet = ignore_progress;
    DatabaseWalk walk(file, quiet);
    walk.walk_settings(meta.catalog);
    return walk.stamp();
  };
  // A failed write of a meta page leaves the later commit under the earlier number. That does no
  // harm where the metadata log brings the database up to date.
  const auto stamp = stamp_of(newer);
  if (newer.transaction - older.transaction != 1 || first->transaction % 2 != 0 ||
      (stamp && stamp->is_format_1() &&
       stamp->generation < stamp_of(older).value_or(Stamp()).generation)) {
    return "its meta pages disagree about which is newer";
  }
  return std::nullopt;
}

}  // namespace dictfs::store::check
