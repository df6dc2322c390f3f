#include "store/check/tree_census.h"

namespace dictfs::store::check {
namespace {

constexpr unsigned kTypeShift = 12;
constexpr uint64_t kTypeSumModulus = uint64_t{1} << 20;

}  // namespace

uint32_t Tally::named_type() const {
  for (const uint32_t type : {S_IFREG, S_IFDIR, S_IFLNK, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK}) {
    if (names_agree_with(type)) return type;
  }
  return S_IFREG;
}

bool Tally::names_agree_with(uint32_t mode) const {
  return types == uint64_t{names} * ((mode & S_IFMT) >> kTypeShift) % kTypeSumModulus;
}

TreeCensus::TreeCensus(Inspection& inspection)
    : inspection_(inspection),
      series_(inspection),
      index_(series_.trees().size() - 1),
      view_(inspection.rows),
      differences_(index_) {
  series_.each_version([&](const Key& key, std::span<const Tree> trees) {
    if (trees.empty()) return;
    note_difference(&trees.back() - series_.trees().data(), history::row_of(key));
  });
  touch(InodeId::root);
  for (const Table table : kTreeTables) {
    inspection.each(table, [&](const Row& row) { count(row.key, row.value, +1); });
  }
}

void TreeCensus::note_difference(size_t tree_index, const Key& key) {
  differences_[tree_index].push_back({number(key.table), key.parts[0], key.parts[1]});
}

Tally& TreeCensus::touch(InodeId id) {
  Tally& tally = tallies_[id];
  if (tally.is_touched == 0) touched_.push_back(id);
  tally.is_touched = 1;
  return tally;
}

void TreeCensus::forget_touched() {
  for (const InodeId id : touched_) tallies_[id].is_touched = 0;
  touched_.clear();
}

void TreeCensus::count(const Key& key, std::optional<ByteView> value, int sign) {
  if (!value) return;
  Tally& owner = touch(InodeId{key.parts[0]});
  const auto check_hash = [&](std::string_view name) {
    if (sign > 0 && name_hash(inspection_.rows.superblock().store_id, name) != key.parts[1]) {
      misfiled_.push_back(key);
    }
  };
  if (key.table == Table::inodes) {
    inode_count_ += sign;
  } else if (key.table == Table::orphans) {
    owner.is_orphan = sign > 0 ? 1 : 0;
  } else if (key.table == Table::chunks) {
    owner.pages += sign * Chunk::decode(*value).data_pages();
  } else if (key.table == Table::attributes) {
    owner.attributes += sign;
    check_hash(Attribute::decode(*value).name);
  } else {
    const Entry entry = Entry::decode(*value);
    owner.entries += sign;
    owner.subdirectories += S_ISDIR(entry.type) ? sign : 0;
    Tally& named = touch(entry.inode);
    named.names += sign;
    named.holders ^= key.parts[0];
    named.types += sign * uint64_t{entry.type >> kTypeShift};
    check_hash(entry.name);
  }
}

void TreeCensus::set_row(const Key& key, std::optional<Bytes> value) {
  count(key, view().get(key), -1);
  count(key, value, +1);
  if (series_.set_row(tree().id, key, std::move(value))) note_difference(index_ - 1, key);
}

bool TreeCensus::step_back() {
  if (index_ == 0) return false;
  TreeView newer = view();
  const InodeId newer_limit = tree().inode_limit;
  --index_;
  view_.emplace(inspection_.rows, tree().id);
  for (const Table table : kTreeTables) {
    const KeyRange younger{Key(table, tree().inode_limit),
                           KeyRange::prefix(table, number(newer_limit) - 1).last};
    if (younger.first > younger.last) break;
    inspection_.each(newer, younger, [&](const Row& row) { count(row.key, row.value, -1); });
  }
  for (const PackedKey& packed : std::exchange(differences_[index_], {})) {
    inspection_.count_step();
    const Key key(static_cast<Table>(packed.table), packed.inode, packed.second);
    count(key, newer.get(key), -1);
    count(key, view().get(key), +1);
  }
  return true;
}

}  // namespace dictfs::store::check
