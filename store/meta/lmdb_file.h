// LMDB 0.9's file format, read without the library and without trust: LMDB checks nothing, and a
// damaged file crashes it or, worse, misleads it.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "store/host/directory.h"

namespace dictfs::store::check {

// LMDB's page numbers and counts have the host's width.
inline constexpr size_t kWordBytes = sizeof(size_t);
inline constexpr uint64_t kFirstDataPage = 2;

// Describes one B-tree.
struct TreeRoot {
  static constexpr uint64_t kNoPage = SIZE_MAX;

  uint16_t flags = 0;
  uint16_t depth = 0;
  uint64_t page = kNoPage;

  // Throws a corruption error.
  static TreeRoot decode(ByteView stored);
};

// One of the two pages that start the file. Commits write them in turn.
struct MetaPage {
  uint64_t page_bytes = 0;
  TreeRoot free_list;
  TreeRoot catalog;  // Holds a TreeRoot for each table, by name.
  uint64_t last_page = 0;
  uint64_t transaction = 0;
};

struct Node {
  static constexpr uint16_t kOnOverflowPages = 1;
  static constexpr uint16_t kHoldsTree = 2;

  ByteView key;
  uint16_t flags = 0;        // In a leaf.
  uint64_t value_bytes = 0;  // In a leaf.
  ByteView value;            // Unless it is on overflow pages.
  uint64_t page = 0;         // A branch's child, or the first overflow page.
  size_t footprint_bytes = 0;
};

class Page {
 public:
  enum class Type : uint16_t { branch = 1, leaf = 2, overflow = 4, meta = 8 };
  static constexpr size_t kHeaderBytes = kWordBytes + 8;

  explicit Page(Bytes bytes) : bytes_(std::move(bytes)) {}

  uint64_t number() const { return field(0, kWordBytes); }
  Type type() const { return static_cast<Type>(field(kWordBytes + 2, 2)); }
  uint64_t overflow_page_count() const { return field(kWordBytes + 4, 4); }
  // Of a branch or leaf. Throws a corruption error unless they fill their part of the page exactly.
  std::vector<Node> nodes() const;
  // What can be found of a leaf's nodes, by their sizes or else by the page's index.
  std::vector<Node> likely_leaf_nodes() const;

 private:
  uint64_t field(size_t offset, size_t width_bytes) const;
  size_t index_end() const { return field(kWordBytes + 4, 2); }
  size_t nodes_start() const { return field(kWordBytes + 6, 2); }
  std::optional<Node> node_at(size_t offset, bool in_leaf) const;

  Bytes bytes_;
};

class LmdbFile {
 public:
  explicit LmdbFile(File& file);

  // Nothing for one that LMDB would not accept.
  const std::array<std::optional<MetaPage>, 2>& metas() const { return metas_; }
  uint64_t page_count() const { return page_count_; }
  uint64_t overflow_pages_for(uint64_t value_bytes) const;

  // Nothing if it lies past the end of the file or the disk cannot read it.
  std::optional<Page> read_page(uint64_t number);
  // A leaf node's value, which may last only as long as `storage`. Nothing, likewise.
  std::optional<ByteView> read_value(const Node& node, Bytes& storage);

 private:
  bool read(uint64_t offset, MutableBytes out);
  std::optional<MetaPage> read_meta(uint64_t offset);
  uint64_t guess_page_bytes();

  File& file_;
  std::array<std::optional<MetaPage>, 2> metas_;
  uint64_t page_bytes_ = 0;
  uint64_t page_count_ = 0;
};

}  // namespace dictfs::store::check
