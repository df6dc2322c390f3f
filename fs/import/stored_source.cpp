#include <algorithm>
#include <cerrno>

#include "fs/filesystem.h"
#include "fs/import/source.h"

namespace dictfs::fs {
namespace {

class StoredFile final : public SourceFile {
 public:
  StoredFile(Filesystem& filesystem, Status status) : filesystem_(filesystem), id_(status.id) {
    inode = std::move(status.inode);
    identity = {0, id_.bits()};
    for (std::string& name : filesystem.attributes().list(id_)) {
      Bytes value = filesystem.attributes().get(id_, name).value_or(Bytes());
      attributes.push_back({std::move(name), std::move(value)});
    }
  }

  std::vector<Child> list() override {
    std::vector<Child> children;
    filesystem_.browser().list(id_, Browser::kAfterDots, false, [&](const Browser::Item& item) {
      children.push_back({S_ISDIR(item.type), std::string(item.name)});
      return true;
    });
    ByteReader::require(children.size() == inode.size, "some of its entries are missing");
    return children;
  }

  std::unique_ptr<SourceFile> open(const Child& child) override {
    auto status = filesystem_.browser().look_up(id_, child.name);
    if (!status) throw Error::corruption("its entry is damaged");
    return std::make_unique<StoredFile>(filesystem_, std::move(*status));
  }

  Piece read(uint64_t offset, MutableBytes out) override {
    store::Store& store = filesystem_.store();
    const uint64_t start = store.find(id_, store::Content::data, offset, inode.size);
    if (start >= inode.size) return {};
    const uint64_t end = store.find(id_, store::Content::hole, start, start + out.size());
    return {start, store.read(id_, start, out.first(end - start))};
  }

 private:
  Filesystem& filesystem_;
  const FileId id_;
};

}  // namespace

std::unique_ptr<SourceFile> open_stored_folder(Filesystem& filesystem, std::string_view path) {
  Status top = filesystem.browser().resolve(path);
  if (!top.inode.is_directory()) throw Error::refused(ENOTDIR, "it is not a folder; name a folder");
  return std::make_unique<StoredFile>(filesystem, std::move(top));
}

}  // namespace dictfs::fs
