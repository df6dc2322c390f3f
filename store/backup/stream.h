// The frames of a send stream. docs/format-stream.md gives their bytes.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "store/tree/rows.h"

namespace dictfs::store::stream {

// Takes all the bytes, or throws.
using Sink = std::function<void(ByteView)>;
// Fills the start of the buffer and returns how much, which is 0 only at the end.
using Source = std::function<size_t(MutableBytes)>;

// Stored numbers.
enum class Kind : uint8_t { header = 0, dictionary = 1, held = 2, run = 3, rows = 4, end = 5 };

// A place between two rows, at which a transfer can go on.
struct Mark {
  uint64_t rows = 0;
  uint64_t digest = 0;  // Of the transfer and those rows. Only the sender computes it.

  // Throws a refusal (EINVAL).
  static Mark from_token(std::string_view token);
  std::string token() const;
  static Mark decode(ByteReader& in) { return {in.varint(), in.fixed(8)}; }
  void encode(ByteWriter& out) const;
  bool operator==(const Mark&) const = default;
};

struct Header {
  Uuid uuid;
  Uuid parent;          // Nil in a full stream.
  uint64_t source = 0;  // Stands for the sending store, whose names for pages the stream uses.
  Mark start;
  Timestamp created;
  InodeId inode_limit = InodeId::none;
  uint64_t lineage = 0;  // See lineage_of().
  std::string name;
  std::string parent_name;

  bool is_same_transfer(const Header& other) const {
    return uuid == other.uuid && parent == other.parent && source == other.source;
  }
  // Throws a corruption error.
  static Header decode(ByteView content);
  Bytes encode() const;
};

// The same for trees that stem from one store. 0 if unknown.
uint64_t lineage_of(const Inode& root);

// A row of a tree, or its absence. Entries and attributes go by name, as their keys differ from
// store to store.
struct TreeRow {
  Table table = Table::inodes;
  InodeId inode = InodeId::none;
  ChunkIndex index{};  // Of a chunk.
  bool is_put = false;
  ByteView value;  // Without is_put, the name of an entry or attribute.

  // Throws a corruption error.
  static TreeRow decode(ByteReader& in);
  void encode(ByteWriter& out) const;
};

class Writer {
 public:
  explicit Writer(Sink sink);

  void write(Kind kind, ByteView content);
  void flush();
  uint64_t size_bytes() const { return flushed_bytes_ + buffer_.size(); }

 private:
  Sink sink_;
  Bytes buffer_;
  uint64_t flushed_bytes_ = 0;
  uint64_t chain_ = 0;
};

// Throws refusals (EBADMSG, ENOTSUP) that say what is wrong with the stream, and where.
class Reader {
 public:
  explicit Reader(Source source) : source_(std::move(source)) {}

  struct Frame {
    Kind kind;
    ByteView content;  // Until the next call.
  };
  // To be called first.
  Header header();
  Frame next();
  void expect_end();
  uint64_t size_bytes() const { return size_bytes_; }
  // For a frame whose checksum is right and whose content is not.
  Error invalid(const Error& cause) const;

 private:
  void read_magic();
  size_t read_some(MutableBytes out);
  void read(MutableBytes out);
  Error damaged() const;

  Source source_;
  Bytes stored_;
  Bytes expanded_;
  uint64_t size_bytes_ = 0;
  uint64_t frame_offset_ = 0;
  uint64_t chain_ = 0;
};

}  // namespace dictfs::store::stream
