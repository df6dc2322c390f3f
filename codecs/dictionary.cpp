#include "codecs/dictionary.h"

#include <algorithm>
#include <array>

#include "base/serial.h"
#include "codecs/encoder_cache.h"
#include "codecs/lzarith/model.h"
#include "codecs/names.h"
#include "codecs/zstd_api.h"

namespace dictfs::codecs {
namespace {

constexpr std::array<std::string_view, kDictionaryKindCount> kKindNames = {
    "static", "first", "strided", "learned", "catenated", "adjacent", "similar"};

constexpr const char* kBrokenTables =
    "dictionary starts with zstd's magic number but its tables are damaged";

// 0 for plain bytes.
size_t measure_header(DictionaryKind kind, ByteView content) {
  // These are cut from users' pages, which may start with anything.
  if (kind == DictionaryKind::first || kind == DictionaryKind::strided) return 0;
  if (content.size() < 4 || ByteReader(content).fixed(4) != ZSTD_MAGIC_DICTIONARY) return 0;
  const size_t header_bytes = ZDICT_getDictHeaderSize(content.data(), content.size());
  ByteReader::require(!zstd_failed(header_bytes) && header_bytes < content.size(), kBrokenTables);
  return header_bytes;
}

void require_storable(uint64_t content_bytes) {
  ByteReader::require(content_bytes != 0, "dictionary is empty");
  ByteReader::require(content_bytes <= kMaxDictionaryBytes, "dictionary is larger than 16 MiB");
}

}  // namespace

std::string_view name_of(DictionaryKind kind) {
  return name_in(kKindNames, kind);
}

std::optional<DictionaryKind> parse_dictionary_kind(std::string_view name) {
  return value_in<DictionaryKind>(kKindNames, name);
}

Dictionary::Dictionary(DictionaryKind kind, DataType type, Bytes content, size_t header_bytes,
                       std::vector<DictionaryPtr> parts)
    : kind_(kind),
      type_(type),
      content_(std::move(content)),
      header_bytes_(header_bytes),
      parts_(std::move(parts)),
      model_(lzarith::Model::find_in(history())) {}

Dictionary::~Dictionary() {
  EncoderCache::shared().forget(this);
}

DictionaryPtr Dictionary::make(DictionaryKind kind, DataType type, Bytes content) {
  require_storable(content.size());
  const size_t header_bytes = measure_header(kind, content);
  DictionaryPtr dictionary(new Dictionary(kind, type, std::move(content), header_bytes, {}));
  // The decoder checks the tables more strictly than the encoder, and must have the last word.
  if (dictionary->has_entropy_tables()) dictionary->zstd_tables();
  return dictionary;
}

DictionaryPtr Dictionary::catenate(std::vector<DictionaryPtr> parts) {
  ByteReader::require(parts.size() >= 2, "catenated dictionary has fewer than two parts");
  Bytes content;
  ByteWriter writer(content);
  const auto with_tables = std::ranges::find_if(parts, &Dictionary::has_entropy_tables);
  if (with_tables != parts.end()) {
    writer.bytes((*with_tables)->content().first((*with_tables)->header_bytes_));
  }
  const size_t header_bytes = content.size();
  for (const DictionaryPtr& part : parts) {
    ByteReader::require(part->parts().empty(), "catenated dictionary has a catenated part");
    require_storable(content.size() + part->history().size());
    writer.bytes(part->history());
  }
  content.shrink_to_fit();
  const DataType type = parts.front()->type();
  return DictionaryPtr(new Dictionary(DictionaryKind::catenated, type, std::move(content),
                                      header_bytes, std::move(parts)));
}

DictionaryPtr Dictionary::unpack(DictionaryKind kind, DataType type, ByteView packed) {
  const uint64_t content_bytes = ZSTD_getFrameContentSize(packed.data(), packed.size());
  ByteReader::require(content_bytes < ZSTD_CONTENTSIZE_ERROR, "packed dictionary has no header");
  require_storable(content_bytes);
  Bytes content(content_bytes);
  const size_t size = ZSTD_decompressDCtx(thread_zstd_decoder(), content.data(), content.size(),
                                          packed.data(), packed.size());
  ByteReader::require(size == content.size(), "packed dictionary does not decode");
  return make(kind, type, std::move(content));
}

ByteView Dictionary::pack(Mode effort) const {
  std::call_once(packed_once_, [&] {
    Bytes frame(ZSTD_compressBound(content_.size()));
    const int level = effort == Mode::off ? ZSTD_minCLevel() : effort >= Mode::max ? 17 : 3;
    const size_t size =
        ZSTD_compress(frame.data(), frame.size(), content_.data(), content_.size(), level);
    if (zstd_failed(size)) throw std::bad_alloc();
    packed_ = copy_of(ByteView(frame).first(size));
  });
  return packed_;
}

size_t Dictionary::decode_memory_bytes() const {
  return sizeof(*this) + content_.size() + ZSTD_estimateDDictSize(content_.size(), ZSTD_dlm_byRef) +
         (model_ ? model_->memory_bytes() : 0);
}

const ZSTD_DDict* Dictionary::zstd_tables() const {
  std::call_once(zstd_tables_once_, [&] {
    ZSTD_DDict* tables = ZSTD_createDDict_advanced(
        content_.data(), content_.size(), ZSTD_dlm_byRef,
        has_entropy_tables() ? ZSTD_dct_fullDict : ZSTD_dct_rawContent, ZSTD_defaultCMem);
    if (tables != nullptr || !has_entropy_tables()) zstd_tables_ = own(tables);
  });
  ByteReader::require(zstd_tables_ != nullptr, kBrokenTables);
  return zstd_tables_.get();
}

}  // namespace dictfs::codecs
