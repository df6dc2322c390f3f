#include "tests/store/workload.h"

#include <gtest/gtest.h>

#include "store/common/checksum.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using store::Table;
using store::Times;

constexpr uint64_t kFileCount = 5;
constexpr uint64_t kMaxOffset = store::kChunkBytes + 64 * kKiB;
constexpr uint64_t kMaxWriteBytes = 160 * kKiB;

void add_tree(TestStore& store, const std::string& folder, Picture& picture) {
  std::vector<std::pair<std::string, uint32_t>> items;
  store.fs().browser().list(store.status(folder).id, fs::Browser::kAfterDots, false,
                            [&](const auto& item) {
                              items.emplace_back(folder + std::string(item.name), item.type);
                              return true;
                            });
  for (const auto& [path, type] : items) {
    if (type == S_IFDIR) {
      picture[path + "/"] = {};
      add_tree(store, path + "/", picture);
    } else {
      picture[path] = store.read(path);
    }
  }
}

void overwrite(Bytes& content, uint64_t offset, ByteView data) {
  content.resize(std::max(content.size(), offset + data.size()));
  std::ranges::copy(data, content.data() + offset);
}

}  // namespace

Picture picture_of(TestStore& store) {
  Picture picture;
  add_tree(store, "", picture);
  add_tree(store, ".snapshots/", picture);
  return picture;
}

uint64_t fingerprint(const Picture& picture) {
  uint64_t hash = 0;
  for (const auto& [path, content] : picture) {
    hash = store::hash_bytes(content, store::hash_bytes(as_bytes(path), hash));
  }
  return hash;
}

void expect_all_space_returns(TestStore& store) {
  store.close();
  store.open({.access = store::OpenOptions::Access::read_only});
  EXPECT_EQ(to_string(store.store().check()), "");
  store.reopen();
  for (const auto& [id, info] : store.store().snapshots()) store.store().delete_snapshot(info.name);
  for (const auto& [path, content] : picture_of(store)) store.unlink(path);
  store.store().compact(ignore_progress);
  for (const Table table :
       {Table::entries, Table::chunks, Table::orphans, Table::history, Table::history_index,
        Table::runs, Table::placements, Table::segments, Table::dictionaries,
        Table::dictionary_bodies, Table::dedup, Table::hooks}) {
    EXPECT_EQ(store.row_count(table), 0U) << name_of(table);
  }
  EXPECT_EQ(store.superblock().segment_bytes, 0U);
  EXPECT_EQ(store.superblock().inode_count, 1U);
  store.close();
  EXPECT_LT(folder_bytes(store.path()), 192 * kKiB) << "half of it is the log's parity";
}

store::OpenOptions Workload::options_for(uint64_t seed) {
  const std::string kinds = seed % 3 == 2 ? ",dictionaries=first+strided+catenated" : "";
  return small_options((seed % 2 == 0 ? "max_dictionaries=2" : "max_dictionaries=1,dedup") + kinds);
}

uint64_t Workload::some_offset(uint64_t limit) {
  const uint64_t offset = below(below(4) == 0 ? limit + 1 : limit / 8 + 1);
  return below(2) == 0 ? offset : offset / kPageBytes * kPageBytes;
}

Bytes Workload::some_data() {
  const size_t length = 1 + some_offset(kMaxWriteBytes);
  // Few seeds, so that pages repeat.
  const uint64_t seed = below(6);
  switch (below(6)) {
    case 0:
      return Bytes(length, static_cast<uint8_t>(seed % 2));
    case 1:
      return samples::random(length, seed);
    case 2:
      return samples::text(length, seed);
    default:
      return samples::json(length, seed);
  }
}

std::string Workload::some_file() {
  std::string name = "file" + std::to_string(below(kFileCount));
  if (model_.try_emplace(name).second) apply([&] { store_.create(name); });
  return name;
}

void Workload::apply(const std::function<void()>& change) {
  states_.push_back(fingerprint(model_));
  ++state_count_;
  change();
}

void Workload::apply_durably(const std::function<void()>& change) {
  apply(change);
  oldest_allowed_ = states_.size() - 1;
}

void Workload::write(const std::string& name) {
  const uint64_t offset = some_offset(kMaxOffset);
  const Bytes data = some_data();
  overwrite(model_[name], offset, data);
  apply([&] { store_.write(name, data, offset); });
}

// Part of any file, shifted, which gives the store bases.
void Workload::write_near_copy() {
  const std::string name = some_file();
  const Bytes& source = std::next(model_.begin(), static_cast<long>(below(model_.size())))->second;
  const ByteView rest = ByteView(source).subspan(some_offset(source.size()));
  Bytes data = samples::text(1 + below(300), below(6));
  ByteWriter(data).bytes(rest.first(std::min<size_t>(rest.size(), kMaxWriteBytes)));
  const uint64_t offset = below(2) == 0 ? 0 : some_offset(kMaxOffset);
  overwrite(model_[name], offset, data);
  apply([&] { store_.write(name, data, offset); });
}

void Workload::resize() {
  const std::string name = some_file();
  const uint64_t size = some_offset(kMaxOffset);
  model_[name].resize(size);
  apply([&] { store_.fs().attributes().change(store_.status(name).id, {.size = size}); });
}

void Workload::punch() {
  const std::string name = some_file();
  Bytes& content = model_[name];
  const uint64_t offset = some_offset(content.size());
  const uint64_t length = some_offset(kMaxOffset);
  std::fill_n(content.data() + offset, std::min(length, content.size() - offset), 0);
  apply([&] { store_.store().zero(store_.status(name).id.inode, offset, length, Times::update); });
}

void Workload::copy() {
  const std::string name = some_file();
  const auto& [source, content] =
      *std::next(model_.begin(), static_cast<long>(below(model_.size())));
  if (source == name || content.empty()) return;
  const uint64_t from = some_offset(content.size() - 1);
  const uint64_t to = below(4) == 0 ? some_offset(kMaxOffset) : from;
  const uint64_t length =
      std::min(below(2) == 0 ? UINT64_MAX : 1 + some_offset(kMaxOffset), content.size() - from);
  overwrite(model_[name], to, ByteView(content).subspan(from, length));
  const std::string source_path = source;
  apply([&] {
    store_.store().copy(store_.status(source_path).id, from, store_.status(name).id.inode, to,
                        length, Times::update);
  });
}

void Workload::replace_by_rename() {
  const std::string name = some_file();
  model_["new"];
  apply([&] { store_.create("new"); });
  write("new");
  model_[name] = model_.extract("new").mapped();
  apply([&] { store_.fs().names().rename(fs::kRoot, "new", fs::kRoot, name, 0); });
}

void Workload::remove() {
  const std::string name = some_file();
  // Still held, so that some crashes find an orphan.
  if (below(3) == 0) store_.fs().holds().retain(store_.status(name).id);
  model_.erase(name);
  apply([&] { store_.unlink(name); });
}

void Workload::use_snapshot() {
  const std::string name = "s" + std::to_string(below(3));
  const std::string folder = ".snapshots/" + name + "/";
  const auto is_live = [](const auto& file) { return !file.first.starts_with('.'); };
  const auto is_inside = [&](const auto& file) { return file.first.starts_with(folder); };
  if (!model_.contains(folder)) {
    for (const auto& file : Picture(model_)) {
      if (is_live(file)) model_[folder + file.first] = file.second;
    }
    model_[folder];
    apply_durably([&] { store_.store().create_snapshot(name); });
  } else if (below(3) != 0) {
    std::erase_if(model_, is_inside);
    apply_durably([&] { store_.store().delete_snapshot(name); });
  } else {
    apply_durably([&] { store_.reopen(); });
    std::erase_if(model_, is_live);
    for (const auto& file : Picture(model_)) {
      if (is_inside(file) && file.first != folder)
        model_[file.first.substr(folder.size())] = file.second;
    }
    apply_durably([&] { store_.store().restore_snapshot(name); });
  }
}

void Workload::tidy() {
  store::Store& store = store_.store();
  switch (below(5)) {
    case 0:
      return apply_durably([&] { store.recompress({}, ignore_progress, [](store::InodeId) {}); });
    case 1:
      return apply_durably([&] { store_.reopen(); });
    case 2:
      apply_durably([&] { store.sync(); });
      store_.kill();
      return store_.reopen();
    default:
      return apply_durably([&] { store.compact(ignore_progress); });
  }
}

void Workload::step() {
  const uint64_t choice = below(100);
  if (choice < 24) return write(some_file());
  if (choice < 34) return write_near_copy();
  if (choice < 40) return resize();
  if (choice < 46) return punch();
  if (choice < 56) return copy();
  if (choice < 61) return replace_by_rename();
  if (choice < 65) return remove();
  if (choice < 82) return apply_durably([&] { store_.store().sync(); });
  if (choice < 84) return apply_durably([&] { store_.store().flush(); });
  if (choice < 87) return apply_durably([&] { store_.store().engine().committer.commit(); });
  if (choice < 93) return use_snapshot();
  tidy();
}

}  // namespace dictfs::test
