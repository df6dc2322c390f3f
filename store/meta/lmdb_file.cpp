#include "store/meta/lmdb_file.h"

#include <algorithm>
#include <bit>

#include "base/serial.h"

namespace dictfs::store::check {
namespace {

static_assert(std::endian::native == std::endian::little, "LMDB stores numbers as the host does");

constexpr uint32_t kMagic = 0xbeefc0de;
constexpr uint32_t kVersion = 1;
constexpr size_t kTreeRootBytes = 8 + 5 * kWordBytes;
constexpr size_t kMetaBytes = Page::kHeaderBytes + 8 + 4 * kWordBytes + 2 * kTreeRootBytes;
constexpr size_t kNodeHeaderBytes = 8;
constexpr std::array<uint64_t, 4> kPageSizes = {4 * kKiB, 8 * kKiB, 16 * kKiB, 32 * kKiB};

}  // namespace

TreeRoot TreeRoot::decode(ByteView stored) {
  ByteReader in(stored);
  TreeRoot root;
  in.bytes(4);
  root.flags = static_cast<uint16_t>(in.fixed(2));
  root.depth = static_cast<uint16_t>(in.fixed(2));
  in.bytes(4 * kWordBytes);  // Statistics, on which nothing depends.
  root.page = in.fixed(kWordBytes);
  in.expect_end();
  return root;
}

uint64_t Page::field(size_t offset, size_t width_bytes) const {
  return ByteReader(ByteView(bytes_).subspan(offset)).fixed(width_bytes);
}

std::optional<Node> Page::node_at(size_t offset, bool in_leaf) const {
  if (offset < kHeaderBytes || offset % 2 != 0 || offset + kNodeHeaderBytes > bytes_.size()) {
    return std::nullopt;
  }
  ByteReader in(ByteView(bytes_).subspan(offset));
  Node node;
  const uint64_t low = in.fixed(4);
  const uint64_t high = in.fixed(2);
  const uint64_t key_bytes = in.fixed(2);
  uint64_t body_bytes = 0;
  if (in_leaf) {
    node.flags = static_cast<uint16_t>(high);
    node.value_bytes = low;
    body_bytes = (node.flags & Node::kOnOverflowPages) != 0 ? kWordBytes : low;
  } else {
    node.page = kWordBytes > 4 ? low | high << 32 : low;
  }
  if (key_bytes + body_bytes > in.remaining()) return std::nullopt;
  node.key = in.bytes(key_bytes);
  if ((node.flags & Node::kOnOverflowPages) != 0) {
    node.page = in.fixed(kWordBytes);
  } else {
    node.value = in.bytes(body_bytes);
  }
  node.footprint_bytes = divide_up(kNodeHeaderBytes + key_bytes + body_bytes, 2) * 2;
  return node;
}

std::vector<Node> Page::nodes() const {
  ByteReader::require(index_end() > kHeaderBytes && index_end() % 2 == 0 &&
                          index_end() <= nodes_start() && nodes_start() <= bytes_.size(),
                      "its header is damaged");
  std::vector<Node> found;
  found.reserve((index_end() - kHeaderBytes) / 2);
  size_t total_bytes = 0;
  for (size_t at = kHeaderBytes; at < index_end(); at += 2) {
    const size_t offset = field(at, 2);
    const std::optional<Node> node = node_at(offset, type() == Type::leaf);
    if (!node || offset < nodes_start()) throw Error::corruption("a node is out of bounds");
    total_bytes += found.emplace_back(*node).footprint_bytes;
  }
  ByteReader::require(total_bytes == bytes_.size() - nodes_start(), "its nodes do not fill it");
  return found;
}

std::vector<Node> Page::likely_leaf_nodes() const {
  // Only these two ways: the space between the index and the nodes holds rows of the past.
  std::vector<Node> found;
  size_t offset = nodes_start();
  for (std::optional<Node> node; (node = node_at(offset, true)); offset += node->footprint_bytes) {
    found.push_back(*node);
  }
  const size_t end = std::clamp(index_end() / 2 * 2, kHeaderBytes, bytes_.size());
  const bool is_whole = offset == bytes_.size();
  if (is_whole && found.size() == (end - kHeaderBytes) / 2) return found;
  if (!is_whole) found.clear();
  for (size_t at = kHeaderBytes; at < end; at += 2) {
    if (const auto node = node_at(field(at, 2), true)) found.push_back(*node);
  }
  return found;
}

LmdbFile::LmdbFile(File& file) : file_(file) {
  metas_[0] = read_meta(0);
  page_bytes_ = metas_[0] ? metas_[0]->page_bytes : guess_page_bytes();
  metas_[1] = read_meta(page_bytes_);
  if (metas_[1] && metas_[1]->page_bytes != page_bytes_) metas_[1].reset();
  page_count_ = file.size_bytes() / page_bytes_;
}

bool LmdbFile::read(uint64_t offset, MutableBytes out) {
  try {
    return file_.read(offset, out) == out.size();
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return false;
  }
}

std::optional<MetaPage> LmdbFile::read_meta(uint64_t offset) {
  Bytes bytes(kMetaBytes);
  if (!read(offset, bytes) || Page(bytes).type() != Page::Type::meta) return std::nullopt;
  ByteReader in(ByteView(bytes).subspan(Page::kHeaderBytes));
  if (in.fixed(4) != kMagic || in.fixed(4) != kVersion) return std::nullopt;
  in.bytes(2 * kWordBytes);  // The address and size of the map, which each opener sets anew.
  const ByteView free_list = in.bytes(kTreeRootBytes);
  const MetaPage meta{ByteReader(free_list).fixed(4), TreeRoot::decode(free_list),
                      TreeRoot::decode(in.bytes(kTreeRootBytes)), in.fixed(kWordBytes),
                      in.fixed(kWordBytes)};
  return std::ranges::count(kPageSizes, meta.page_bytes) > 0 ? std::optional(meta) : std::nullopt;
}

// Pages start with their own number.
uint64_t LmdbFile::guess_page_bytes() {
  for (uint64_t number = 1; number < 64; ++number) {
    for (const uint64_t size : kPageSizes) {
      Bytes header(Page::kHeaderBytes);
      if (read(number * size, header) && Page(header).number() == number) return size;
    }
  }
  return kPageSizes[0];
}

uint64_t LmdbFile::overflow_pages_for(uint64_t value_bytes) const {
  return divide_up(Page::kHeaderBytes + value_bytes, page_bytes_);
}

std::optional<Page> LmdbFile::read_page(uint64_t number) {
  Bytes bytes(page_bytes_);
  if (number >= page_count_ || !read(number * page_bytes_, bytes)) return std::nullopt;
  return Page(std::move(bytes));
}

std::optional<ByteView> LmdbFile::read_value(const Node& node, Bytes& storage) {
  if ((node.flags & Node::kOnOverflowPages) == 0) return node.value;
  if (node.page >= page_count_ || overflow_pages_for(node.value_bytes) > page_count_ - node.page) {
    return std::nullopt;
  }
  storage.resize(node.value_bytes);
  if (!read(node.page * page_bytes_ + Page::kHeaderBytes, storage)) return std::nullopt;
  return storage;
}

}  // namespace dictfs::store::check
