#include "tests/store/check/specimen.h"

#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

void observe_file(TestStore& store, store::FileId id, const std::string& path, Observation& seen) {
  Observation::File& file = seen.files[path.empty() ? "/" : path];
  std::map<std::string, store::FileId> children;
  try {
    file.inode = store.fs().browser().status(id).inode;
    for (const std::string& name : store.fs().attributes().list(id)) {
      file.attributes[name] = store.fs().attributes().get(id, name).value_or(Bytes());
    }
    if (file.inode.is_regular()) {
      file.content.resize(file.inode.size);
      store.store().read(id, 0, file.content);
    }
    if (!file.inode.is_directory()) return;
    store.fs().browser().list(id, fs::Browser::kAfterDots, false, [&](const auto& item) {
      children.emplace(item.name, item.id);
      file.names.emplace(item.name);
      return true;
    });
  } catch (const Error&) {
    file.has_error = true;
  }
  const std::string prefix = path + "/";
  for (const auto& [name, child] : children) observe_file(store, child, prefix + name, seen);
}

}  // namespace

void fill_specimen(TestStore& store, size_t small_files) {
  const fs::Caller caller{geteuid(), getegid()};
  for (const char* path : {"docs", "many", "a", "a/b", "a/b/c"}) store.create(path, S_IFDIR | 0755);
  const store::FileId docs = store.status("docs").id;
  store.write("a/b/c/leaf", samples::text(100, 1));
  const store::InodeId big = store.write("docs/big.json", samples::json(700 * kKiB + 5, 2));
  store.store().copy({big}, 0, store.create("docs/clone"), 0, 64 * kKiB, store::Times::keep);
  store.write("docs/sparse", samples::random(5000, 3), kMiB);
  const store::InodeId note = store.write("docs/note", samples::text(9000, 4));
  store.fs().names().link({note}, docs, "link");
  store.fs().attributes().set({note}, "user.small", as_bytes("yes"), 0, caller);
  store.fs().attributes().set({note}, "user.large", samples::text(9000, 5), 0, caller);
  store.fs().names().create(docs, "pointer", {S_IFLNK | 0777, 0, "note"}, caller);
  for (size_t i = 0; i < small_files; ++i) {
    store.write("many/" + std::to_string(i), samples::text(50 + i, 100 + i));
    if (i % 50 == 0) store.store().flush();
  }
  store.store().create_snapshot("first");
  store.write("docs/big.json", samples::json(20 * kKiB, 6), 100 * kKiB);
  store.unlink("many/0");
  store.write("a/younger", samples::text(3000, 7));
  store.store().create_snapshot("second");
  store.write("docs/note", samples::text(10, 8));
  store.write("youngest", samples::runs(20 * kKiB, 9));
  store.store().flush();
}

Observation observe(TestStore& store) {
  Observation seen;
  observe_file(store, fs::kRoot, "", seen);
  for (const auto& [id, info] : store.store().snapshots()) {
    observe_file(store, {store::InodeId::root, id}, "/.snapshots/" + info.name, seen);
  }
  return seen;
}

}  // namespace dictfs::test
