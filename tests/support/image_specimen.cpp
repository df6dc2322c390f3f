#include "tests/support/image_specimen.h"

#include <algorithm>
#include <cerrno>
#include <stdexcept>

#include "fs/import/tree_walk.h"
#include "store/common/checksum.h"
#include "store/pack.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

namespace image = store::image;

void fill_specimen(fs::Filesystem& files) {
  const auto make = [&](store::FileId folder, std::string_view name, uint32_t mode) {
    return files.names().create(folder, name, {mode, 0, S_ISLNK(mode) ? "../a" : ""}, {}).id;
  };
  const auto write = [&](store::FileId file, uint64_t offset, ByteView data) {
    files.store().write(file.inode, offset, data, store::Times::keep);
  };
  const store::FileId inner = make(make(fs::kRoot, "outer", S_IFDIR | 0755), "in", S_IFDIR | 0700);
  const store::FileId first = make(fs::kRoot, "first.txt", S_IFREG | 0644);
  Bytes text = samples::text(9 * kPageBytes + 100, 1);
  write(first, 0, text);
  write(make(inner, "copy.txt", S_IFREG | 0644), 0, text);
  text.erase(text.begin(), text.begin() + 50);
  write(make(inner, "shifted.txt", S_IFREG | 0644), 0, text);
  write(make(inner, "sparse.json", S_IFREG | 0600), kMiB, samples::json(6000, 2));
  make(inner, "link", S_IFLNK | 0777);
  make(fs::kRoot, "fifo", S_IFIFO | 0600);
  files.names().link(first, inner, "hard");
  files.attributes().set(first, "user.note", as_bytes("value"), 0, {});
}

}  // namespace

Bytes packed(FunctionRef<void(fs::Filesystem&)> fill) {
  const TempFolder folder;
  const auto fill_store = [&](store::Store& store) {
    fs::Filesystem files(store);
    fill(files);
  };
  Bytes bytes(store::pack_image(folder.path(), "image", codecs::Mode::standard, fill_store,
                                ignore_progress));
  store::open_host_directory(folder.path())->open("image", store::OpenMode::read)->read(0, bytes);
  return bytes;
}

ImageSpecimen::ImageSpecimen()
    : bytes_(packed([](fs::Filesystem& files) { fill_specimen(files); })),
      header_(image::Header::decode(bytes_, bytes_.size())) {
  image::Allowance allowance(UINT64_MAX);
  catalog_ = image::Catalog::unpack(ByteView(bytes_).last(header_.catalog_bytes), allowance);
}

Bytes ImageSpecimen::with_catalog(ByteView stored) const {
  image::Header header = header_;
  header.catalog_bytes = stored.size();
  header.catalog_hash = store::hash_bytes(stored, header.id);
  Bytes forged = header.encode();
  ByteWriter(forged).bytes(ByteView(bytes_).subspan(image::kHeaderBytes, header.record_bytes));
  ByteWriter(forged).bytes(stored);
  return forged;
}

Bytes ImageSpecimen::with_columns(FunctionRef<void(image::Column, Bytes&)> change) const {
  image::Catalog forged;
  for (size_t index = 0; index < image::kColumnCount; ++index) {
    const auto column = static_cast<image::Column>(index);
    Bytes content = copy_of(catalog_.reader(column).rest());
    change(column, content);
    forged.writer(column).bytes(content);
  }
  return with_catalog(forged.pack(codecs::Mode::fast));
}

Bytes ImageSpecimen::edited(ByteView edits) const {
  return with_columns([&](image::Column column, Bytes& content) {
    for (ByteReader in(edits); in.remaining() >= 5;) {
      const bool is_here = in.byte() % image::kColumnCount == store::number(column);
      const uint8_t how = in.byte() % 4;
      const auto at = content.begin() + static_cast<ptrdiff_t>(in.fixed(2) % (content.size() + 1));
      const uint8_t value = in.byte();
      if (!is_here) continue;
      if (how == 0 || at == content.end()) {
        content.insert(at, value);
      } else if (how == 1) {
        content.erase(at);
      } else {
        *at = how == 2 ? value : static_cast<uint8_t>(*at + value % 3 - 1);
      }
    }
  });
}

std::string ImageSpecimen::save(ByteView image) const {
  const auto folder = store::open_host_directory(folder_.path());
  const auto file = folder->open("image", store::OpenMode::write);
  file->write(0, image);
  file->truncate(image.size());
  return folder->path_of("image");
}

bool ImageSpecimen::opens(ByteView image) const {
  std::optional<store::Store> store;
  try {
    store.emplace(save(image), read_only_options());
  } catch (const Error& error) {
    DICTFS_ASSERT(error.kind() == Error::Kind::corruption || error.code() == ENOTSUP ||
                  error.code() == ENOTDIR);
    return false;
  }
  using Kind = store::Problem::Kind;
  const store::CheckReport report = store->check();
  for (const store::Problem& problem : report.problems) {
    // That a record differs from its run shows only when it is read.
    const bool is_bad_row = problem.kind == Kind::row && !problem.text.starts_with("run ");
    if (is_bad_row || problem.kind == Kind::entry || problem.kind == Kind::unreachable ||
        problem.kind == Kind::database) {
      throw std::logic_error("an image opens with a broken tree: " + to_string(problem));
    }
  }
  fs::Filesystem files(*store);
  fs::walk_tree(
      fs::open_stored_folder(files, "/"), [](const fs::TreeItem& /*item*/) {}, ignore_progress);
  return true;
}

}  // namespace dictfs::test
