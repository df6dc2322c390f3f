#include "store/backup/stream.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "codecs/dictionary.h"
#include "codecs/zstd_api.h"
#include "store/common/checksum.h"
#include "store/host/layout.h"
#include "store/meta/fields.h"

namespace dictfs::store::stream {
namespace {

constexpr std::string_view kMagic = "dictsend";
constexpr uint32_t kVersion = 1;
constexpr size_t kVersionBytes = 4;
constexpr size_t kLengthBytes = 4;
constexpr size_t kHeadBytes = kLengthBytes + 1;
constexpr size_t kHashBytes = 8;
constexpr uint8_t kCompressed = 0x80;
constexpr size_t kMaxContentBytes = kMiB;
constexpr size_t kBufferBytes = 128 * kKiB;
constexpr int kRowsLevel = 3;

size_t max_bytes_of(Kind kind) {
  return kMaxContentBytes + (kind == Kind::dictionary ? codecs::kMaxDictionaryBytes : 0);
}

Uuid read_uuid(ByteReader& in) {
  Uuid uuid;
  copy_bytes(in.bytes(uuid.bytes.size()), uuid.bytes.data());
  return uuid;
}

}  // namespace

Mark Mark::from_token(std::string_view token) {
  if (const size_t dash = token.find('-'); dash != std::string_view::npos) {
    const auto rows = parse_number(token.substr(0, dash));
    const auto digest = parse_number(token.substr(dash + 1), 16);
    if (rows && digest) return {.rows = *rows, .digest = *digest};
  }
  throw Error::refused(
      EINVAL,
      fmt::format("\"{}\" is no token; \"dictfs receive STORE --token\" prints one", token));
}

std::string Mark::token() const {
  return fmt::format("{}-{:016x}", rows, digest);
}

void Mark::encode(ByteWriter& out) const {
  out.varint(rows);
  out.fixed(digest, 8);
}

Header Header::decode(ByteView content) {
  ByteReader in(content);
  Header header{.uuid = read_uuid(in),
                .parent = read_uuid(in),
                .source = in.fixed(8),
                .start = Mark::decode(in),
                .created = Timestamp::decode(in, 0),
                // A stream must not use up the receiver's numbers.
                .inode_limit = InodeId{in.varint(kInodeLimit / 2)},
                .lineage = in.fixed(8),
                .name = std::string(as_text(in.sized_bytes())),
                .parent_name = std::string(as_text(in.sized_bytes()))};
  const Fields unknown(in.rest());
  ByteReader::require(!header.uuid.is_nil() && is_valid_name(header.name) &&
                          (header.parent.is_nil() || is_valid_name(header.parent_name)),
                      "its snapshot has no valid name or UUID");
  return header;
}

Bytes Header::encode() const {
  Bytes content;
  ByteWriter out(content);
  out.bytes(uuid.bytes);
  out.bytes(parent.bytes);
  out.fixed(source, 8);
  start.encode(out);
  created.encode(out, 0);
  out.varint(number(inode_limit));
  out.fixed(lineage, 8);
  out.sized_bytes(as_bytes(name));
  out.sized_bytes(as_bytes(parent_name));
  return content;
}

uint64_t lineage_of(const Inode& root) {
  if (!root.born) return 0;
  return static_cast<uint64_t>(root.born->seconds) * 1'000'000'000 + root.born->nanoseconds;
}

TreeRow TreeRow::decode(ByteReader& in) {
  const uint8_t head = in.byte();
  TreeRow row{Table(head / 2), InodeId{in.varint(kInodeLimit - 1)}};
  ByteReader::require(row.table >= Table::inodes && row.table <= Table::attributes,
                      "a row is of an unknown table");
  if (row.table == Table::chunks)
    row.index = ChunkIndex{in.varint(kMaxFileBytes / kChunkBytes - 1)};
  row.is_put = head % 2 != 0;
  row.value = in.sized_bytes();
  return row;
}

void TreeRow::encode(ByteWriter& out) const {
  out.byte(static_cast<uint8_t>(2 * number(table) + (is_put ? 1 : 0)));
  out.varint(number(inode));
  if (table == Table::chunks) out.varint(number(index));
  out.sized_bytes(value);
}

Writer::Writer(Sink sink) : sink_(std::move(sink)), buffer_(copy_of(as_bytes(kMagic))) {
  ByteWriter(buffer_).fixed(kVersion, kVersionBytes);
}

void Writer::write(Kind kind, ByteView content) {
  DICTFS_ASSERT(content.size() <= max_bytes_of(kind));
  Bytes packed(kind == Kind::rows ? content.size() : 0);
  const size_t packed_bytes =
      packed.empty()
          ? 0
          : ZSTD_compress(packed.data(), packed.size(), content.data(), content.size(), kRowsLevel);
  const bool is_packed = packed_bytes > 0 && !codecs::zstd_failed(packed_bytes);
  if (is_packed) content = ByteView(packed).first(packed_bytes);
  const size_t start = buffer_.size();
  ByteWriter out(buffer_);
  out.fixed(content.size(), kLengthBytes);
  out.byte(static_cast<uint8_t>(number(kind) | (is_packed ? kCompressed : 0)));
  out.bytes(content);
  chain_ = hash_bytes(ByteView(buffer_).subspan(start), chain_);
  out.fixed(chain_, kHashBytes);
  if (buffer_.size() >= kBufferBytes) flush();
}

void Writer::flush() {
  sink_(buffer_);
  flushed_bytes_ += buffer_.size();
  buffer_.clear();
}

size_t Reader::read_some(MutableBytes out) {
  size_t filled = 0;
  for (size_t count = 1; count > 0 && filled < out.size(); filled += count) {
    count = source_(out.subspan(filled));
  }
  size_bytes_ += filled;
  return filled;
}

void Reader::read(MutableBytes out) {
  if (read_some(out) == out.size()) return;
  throw Error::refused(EBADMSG, fmt::format("the stream is cut off after {} bytes", size_bytes_));
}

void Reader::read_magic() {
  std::array<uint8_t, kMagic.size()> magic{};
  const size_t count = read_some(magic);
  if (count == 0) throw Error::refused(EBADMSG, "the stream is empty");
  if (!kMagic.starts_with(as_text(magic).substr(0, count))) {
    throw Error::refused(EBADMSG, "the input is not a stream that \"dictfs send\" has written");
  }
  std::array<uint8_t, kVersionBytes> field{};
  read(field);
  if (const uint64_t version = ByteReader(field).fixed(kVersionBytes); version != kVersion) {
    throw Error::refused(
        ENOTSUP,
        fmt::format("the stream is of version {}, and this dictfs reads only {}; upgrade dictfs",
                    version, kVersion));
  }
}

Error Reader::damaged() const {
  return Error::refused(
      EBADMSG, fmt::format("the stream is damaged in the frame at byte {}", frame_offset_));
}

Error Reader::invalid(const Error& cause) const {
  return Error::refused(
      EBADMSG, fmt::format("the stream is invalid, up to byte {}: {}", size_bytes_, cause.what()));
}

Header Reader::header() {
  read_magic();
  const Frame frame = next();
  try {
    ByteReader::require(frame.kind == Kind::header, "it has no header");
    return Header::decode(frame.content);
  } catch (const Error& error) {
    throw invalid(error);
  }
}

Reader::Frame Reader::next() {
  frame_offset_ = size_bytes_;
  stored_.resize(kHeadBytes);
  read(stored_);
  const size_t length = ByteReader(stored_).fixed(kLengthBytes);
  const auto kind = static_cast<Kind>(stored_[kLengthBytes] & ~kCompressed);
  if (kind > Kind::end || length > max_bytes_of(kind)) throw damaged();
  stored_.resize(kHeadBytes + length + kHashBytes);
  read(MutableBytes(stored_).subspan(kHeadBytes));
  chain_ = hash_bytes(ByteView(stored_).first(kHeadBytes + length), chain_);
  if (ByteReader(ByteView(stored_).last(kHashBytes)).fixed(kHashBytes) != chain_) throw damaged();
  const ByteView content = ByteView(stored_).subspan(kHeadBytes, length);
  if ((stored_[kLengthBytes] & kCompressed) == 0) return {kind, content};
  expanded_.resize(kMaxContentBytes);
  const size_t size = ZSTD_decompressDCtx(codecs::thread_zstd_decoder(), expanded_.data(),
                                          expanded_.size(), content.data(), content.size());
  if (codecs::zstd_failed(size)) throw damaged();
  return {kind, ByteView(expanded_).first(size)};
}

void Reader::expect_end() {
  std::array<uint8_t, 1> more{};
  if (read_some(more) == 0) return;
  throw Error::refused(EBADMSG,
                       fmt::format("more bytes follow the stream's end at byte {}; receive "
                                   "one stream at a time",
                                   size_bytes_ - 1));
}

}  // namespace dictfs::store::stream
