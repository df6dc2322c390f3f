#include "store/image/image_format.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "base/text.h"
#include "codecs/zstd_api.h"
#include "store/common/checksum.h"
#include "store/host/image_path.h"

namespace dictfs::store::image {
namespace {

constexpr uint64_t kVersion = 1;
constexpr size_t kHashBytes = 8;
constexpr uint64_t kMaxPartBytes = uint64_t{1} << 55;
constexpr uint64_t kFreeBytes = 64 * kMiB;
constexpr uint64_t kMaxExpansion = 256;

}  // namespace

Header Header::decode(ByteView start, uint64_t file_bytes) {
  ByteReader::require(start.size() >= kHeaderBytes, "it ends inside its header");
  ByteReader in(start);
  ByteReader::require(as_text(in.bytes(kImageMagic.size())) == kImageMagic, "it has no header");
  const uint64_t version = in.fixed(4);
  const uint64_t mode = in.fixed(4);
  Header header{codecs::Mode::standard, in.fixed(8), in.fixed(8), in.fixed(8), in.fixed(8)};
  ByteReader::require(in.fixed(kHashBytes) == hash_bytes(start.first(kHeaderBytes - kHashBytes), 0),
                      "its header fails its checksum");
  if (version > kVersion) {
    throw Error::refused(ENOTSUP, fmt::format("the image has format {}, which is newer than this "
                                              "dictfs reads (format {}); upgrade dictfs",
                                              version, kVersion));
  }
  ByteReader::require(version == kVersion && mode <= static_cast<uint64_t>(codecs::Mode::archive) &&
                          std::max(header.record_bytes, header.catalog_bytes) < kMaxPartBytes,
                      "its header is malformed");
  header.mode = static_cast<codecs::Mode>(mode);
  const uint64_t whole_bytes = kHeaderBytes + header.record_bytes + header.catalog_bytes;
  if (file_bytes == whole_bytes) return header;
  throw Error::corruption(fmt::format("it is {}, with {} bytes instead of {}",
                                      file_bytes < whole_bytes ? "cut short" : "too long",
                                      file_bytes, whole_bytes));
}

Bytes Header::encode() const {
  Bytes bytes = copy_of(as_bytes(kImageMagic));
  ByteWriter out(bytes);
  out.fixed(kVersion, 4);
  out.fixed(static_cast<uint64_t>(mode), 4);
  for (const uint64_t field : {id, record_bytes, catalog_bytes, catalog_hash}) out.fixed(field, 8);
  out.fixed(hash_bytes(bytes, 0), kHashBytes);
  return bytes;
}

uint64_t Allowance::limit_for(uint64_t catalog_bytes) {
  return kFreeBytes + kMaxExpansion * catalog_bytes;
}

uint64_t Allowance::catalog_bytes_for(uint64_t spent_bytes) {
  return divide_up(spent_bytes - std::min(spent_bytes, kFreeBytes), kMaxExpansion);
}

void Allowance::spend(uint64_t bytes) {
  ByteReader::require(bytes <= limit_bytes_ - spent_bytes_,
                      "its catalog expands to more than its size allows");
  spent_bytes_ += bytes;
  require_memory(spent_bytes_);
}

void require_memory(uint64_t bytes) {
  static const uint64_t most =
      static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES)) * static_cast<uint64_t>(getpagesize()) / 2;
  if (bytes <= most) return;
  throw Error::refused(ENOMEM, fmt::format("the image's index needs more than {}, which is half of "
                                           "this machine's memory",
                                           format_size(most)));
}

Catalog Catalog::unpack(ByteView stored, Allowance& allowance) {
  Catalog catalog;
  ByteReader in(stored);
  for (Bytes& column : catalog.columns_) {
    const uint64_t length = in.varint();
    const ByteView frame = in.sized_bytes();
    allowance.spend(length);
    if (frame.empty()) {
      column = copy_of(in.bytes(length));
      continue;
    }
    column.resize(length);
    ByteReader::require(ZSTD_decompressDCtx(codecs::thread_zstd_decoder(), column.data(), length,
                                            frame.data(), frame.size()) == length,
                        "a column of its catalog does not decode");
  }
  return catalog;
}

Bytes Catalog::pack(codecs::Mode effort) const {
  Bytes stored;
  ByteWriter out(stored);
  for (const Bytes& column : columns_) {
    Bytes frame(ZSTD_compressBound(column.size()));
    const bool is_packed_already = &column == &columns_[static_cast<size_t>(Column::bodies)];
    const int level = effort < codecs::Mode::max || is_packed_already ? 3 : 19;
    const size_t length =
        ZSTD_compress(frame.data(), frame.size(), column.data(), column.size(), level);
    if (codecs::zstd_failed(length)) throw std::bad_alloc();
    frame.resize(length < column.size() ? length : 0);
    out.varint(column.size());
    out.sized_bytes(frame);
    if (frame.empty()) out.bytes(column);
  }
  return stored;
}

}  // namespace dictfs::store::image
