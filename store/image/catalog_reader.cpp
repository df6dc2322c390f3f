#include "store/image/catalog_reader.h"

#include <algorithm>
#include <climits>
#include <string>
#include <utility>

#include "store/image/catalog_pages.h"
#include "store/tree/rows.h"

namespace dictfs::store::image {
namespace {

constexpr size_t kMaxAttributeBytes = 64 * kKiB;
constexpr size_t kMaxAttributeCount = 4096;
constexpr const char* kMalformedTree = "its folders form no tree";

Inode read_status(ByteReader& in) {
  Inode inode = Inode::decode(in.sized_bytes());
  const uint32_t mode = inode.mode;
  ByteReader::require(is_file_type(mode) && S_ISLNK(mode) != inode.link_target.empty() &&
                          inode.link_target.size() < PATH_MAX &&
                          inode.attribute_count <= kMaxAttributeCount,
                      "a file's status is malformed");
  return inode;
}

class TreeReader {
 public:
  TreeReader(uint64_t id, const Catalog& catalog, CatalogPages& pages, const RowOutput& out)
      : id_(id),
        catalog_(catalog),
        pages_(pages),
        out_(out),
        seconds_(catalog.reader(Column::seconds)),
        nanoseconds_(catalog.reader(Column::nanoseconds)),
        attributes_(catalog.reader(Column::attributes)),
        names_(as_text(catalog.reader(Column::names).rest())),
        extents_(catalog.reader(Column::extents)) {}

  // Returns the number of inodes.
  uint64_t add_rows() {
    for (ByteReader in = catalog_.reader(Column::statuses); !in.done();) {
      out_.allowance.spend(kInodeCost);
      nodes_.push_back({.type = static_cast<uint16_t>(read_status(in).mode & S_IFMT)});
    }
    ByteReader::require(nodes_.size() > 1 && S_ISDIR(nodes_[1].type), kMalformedTree);
    add_entries();
    ByteReader statuses = catalog_.reader(Column::statuses);
    ByteReader sizes = catalog_.reader(Column::sizes);
    for (size_t index = 1; index < nodes_.size(); ++index) {
      add_inode(InodeId{index}, read_status(statuses), sizes.varint(kMaxFileBytes));
    }
    return nodes_.size() - 1;
  }

 private:
  struct Node {
    InodeId parent = InodeId::root;
    uint32_t links = 0;
    uint16_t type = 0;
    uint16_t depth = 0;
  };
  using NamedRows = std::vector<std::pair<uint64_t, Bytes>>;

  void add_named(Table table, InodeId id, NamedRows rows) const {
    std::ranges::sort(rows, {}, &NamedRows::value_type::first);
    for (size_t i = 0; i < rows.size(); ++i) {
      ByteReader::require(i == 0 || rows[i].first != rows[i - 1].first, "a name occurs twice");
      out_.add(Key(table, id, rows[i].first), rows[i].second);
    }
  }

  std::string next_name() {
    const size_t end = names_.find('\0');
    const std::string_view name = names_.substr(0, end);
    ByteReader::require(end != std::string_view::npos && is_valid_name(name),
                        "a file name is invalid");
    names_.remove_prefix(end + 1);
    return std::string(name);
  }

  // An inode gets its first name in a folder with a lower number, so there can be no loop.
  void add_entries() {
    ByteReader sizes = catalog_.reader(Column::sizes);
    ByteReader links = catalog_.reader(Column::links);
    uint64_t named = 1;
    for (size_t index = 1; index < nodes_.size(); ++index) {
      ByteReader::require(index <= named, kMalformedTree);
      Node& folder = nodes_[index];
      const uint64_t size = sizes.varint();
      if (!S_ISDIR(folder.type)) continue;
      ByteReader::require(folder.depth <= kMaxDepth, "its folders are nested too deeply");
      folder.links = 2;
      NamedRows rows;
      while (rows.size() < size) {
        out_.allowance.spend(kEntryCost);
        const uint64_t earlier = links.varint(named);
        const uint64_t target = earlier != 0 ? earlier : ++named;
        ByteReader::require(target < nodes_.size(), kMalformedTree);
        Node& child = nodes_[target];
        const bool is_folder = S_ISDIR(child.type);
        ByteReader::require(earlier == 0 || !is_folder, kMalformedTree);
        ByteReader::require(++(is_folder ? folder : child).links != 0, kMalformedTree);
        if (earlier == 0) child.parent = InodeId{index};
        child.depth = static_cast<uint16_t>(folder.depth + 1);
        const Entry entry{next_name(), InodeId{target}, child.type};
        rows.emplace_back(name_hash(id_, entry.name), entry.encode());
      }
      add_named(Table::entries, InodeId{index}, std::move(rows));
    }
  }

  void add_inode(InodeId id, Inode inode, uint64_t size) {
    inode.size = inode.is_regular() || inode.is_directory() ? size : inode.link_target.size();
    inode.links = nodes_[number(id)].links;
    inode.parent = nodes_[number(id)].parent;
    last_seconds_ += static_cast<uint64_t>(seconds_.signed_varint());
    const auto nanoseconds = static_cast<uint32_t>(nanoseconds_.fixed(4));
    ByteReader::require(nanoseconds < 1'000'000'000, "a time is out of range");
    inode.touch({static_cast<int64_t>(last_seconds_), nanoseconds});
    inode.accessed = inode.modified;
    inode.data_pages = inode.stored_bytes = 0;
    if (inode.is_regular()) add_chunks(id, inode);
    add_attributes(id, inode.attribute_count);
    out_.add(Inode::key(id), inode.encode());
  }

  void add_attributes(InodeId id, size_t count) {
    NamedRows rows;
    while (rows.size() < count) {
      const Attribute attribute = Attribute::decode(attributes_.sized_bytes());
      ByteReader::require(!attribute.name.empty() && attribute.name.size() <= kMaxNameBytes &&
                              attribute.name.find('\0') == std::string::npos &&
                              attribute.value.size() <= kMaxAttributeBytes,
                          "an extended attribute is malformed");
      rows.emplace_back(name_hash(id_, attribute.name), attribute.encode());
    }
    add_named(Table::attributes, id, std::move(rows));
  }

  void add_chunks(InodeId id, Inode& inode) {
    Chunk chunk;
    ChunkIndex index{};
    const auto finish_chunk = [&] {
      if (!chunk.pages().empty()) out_.add(Chunk::key(id, index), chunk.encode());
      chunk = {};
    };
    const uint64_t end = number(page_from(inode.size));
    for (uint64_t page = 0; page < end;) {
      page += extents_.varint(end - page);
      if (page == end) break;
      const uint64_t count = extents_.varint(end - page);
      next_name_ += static_cast<uint64_t>(extents_.signed_varint());
      for (const uint64_t stop = count == 0 ? end : page + count; page < stop; ++page) {
        if (chunk_of(PageIndex{page}) != index) finish_chunk();
        index = chunk_of(PageIndex{page});
        const PageRef name(next_name_++);
        inode.stored_bytes += pages_.add_reference(name);
        ++inode.data_pages;
        chunk.set(place_in_chunk(PageIndex{page}), name);
      }
    }
    finish_chunk();
  }

  const uint64_t id_;
  const Catalog& catalog_;
  CatalogPages& pages_;
  const RowOutput& out_;
  ByteReader seconds_;
  ByteReader nanoseconds_;
  ByteReader attributes_;
  std::string_view names_;
  ByteReader extents_;
  std::vector<Node> nodes_ = std::vector<Node>(1);  // By inode number.
  uint64_t last_seconds_ = 0;
  uint64_t next_name_ = 0;
};

}  // namespace

std::vector<uint64_t> expand_catalog(const Header& header, ByteView stored, Allowance& allowance,
                                     FunctionRef<void(const Row&)> add) {
  const Catalog catalog = Catalog::unpack(stored, allowance);
  const RowOutput out{allowance, add};
  CatalogPages pages(catalog, out);
  Superblock superblock{.store_id = header.id};
  superblock.inode_count = TreeReader(header.id, catalog, pages, out).add_rows();
  superblock.next_inode = InodeId{superblock.inode_count + 1};
  std::vector<uint64_t> lengths = pages.add_rows(superblock);
  ByteReader::require(superblock.segment_bytes == header.record_bytes,
                      "its catalog does not fit its records");
  out.add(Superblock::key(), superblock.encode());
  // An image brings no options of its own, as whoever made it is not to choose how it is mounted.
  const std::string options = "mode=" + std::string(name_of(header.mode));
  out.add(default_options_key(), as_bytes(options));
  return lengths;
}

}  // namespace dictfs::store::image
