#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "codecs/policy.h"

struct ZSTD_DDict_s;

namespace dictfs::codecs {

// Stored numbers. DictionaryKind::fixed is called "static".
enum class DictionaryKind : uint8_t {
  fixed = 0,
  first = 1,
  strided = 2,
  learned = 3,
  catenated = 4,
  // These two are pages, so no Dictionary is of their kind: see group.h.
  adjacent = 5,
  similar = 6,
};
inline constexpr size_t kStoredDictionaryKindCount = 5;
inline constexpr size_t kDictionaryKindCount = 7;

std::string_view name_of(DictionaryKind kind);
std::optional<DictionaryKind> parse_dictionary_kind(std::string_view name);

// A dictionary's number in one store. Never reused.
enum class DictionaryId : uint32_t { none = 0 };

inline constexpr size_t kMaxDictionaryBytes = 16 * kMiB;

namespace lzarith {
class Model;
}

class Dictionary;
using DictionaryPtr = std::shared_ptr<const Dictionary>;

// Immutable content that pages are encoded against. Thread-safe.
class Dictionary {
 public:
  // `content` is in zstd's dictionary format or is plain bytes. Throws a corruption error if it is
  // empty, too long, or claims the format and breaks it. A first or strided one is always plain.
  static DictionaryPtr make(DictionaryKind kind, DataType type, Bytes content);
  // One logical dictionary from two or more others, none of them catenated.
  static DictionaryPtr catenate(std::vector<DictionaryPtr> parts);
  // Undoes pack().
  static DictionaryPtr unpack(DictionaryKind kind, DataType type, ByteView packed);

  Dictionary(const Dictionary&) = delete;
  Dictionary& operator=(const Dictionary&) = delete;
  ~Dictionary();

  DictionaryKind kind() const { return kind_; }
  DataType type() const { return type_; }
  ByteView content() const { return content_; }
  // Whether the content is in zstd's format: entropy tables, then the history.
  bool has_entropy_tables() const { return header_bytes_ != 0; }
  // The bytes that matches can point into.
  ByteView history() const { return content().subspan(header_bytes_); }
  // Empty unless catenated.
  const std::vector<DictionaryPtr>& parts() const { return parts_; }

  // The content compressed for storage, computed once. A store keeps two copies of it. The
  // first caller's `effort` decides how hard to try; with Mode::off, unpacking is a mere copy.
  ByteView pack(Mode effort = Mode::standard) const;
  // Memory that decoding with this dictionary needs.
  size_t decode_memory_bytes() const;
  // Built once, for the zstd methods.
  const ZSTD_DDict_s* zstd_tables() const;
  // The starting probabilities for lzarith, if the history begins with some; otherwise null.
  const lzarith::Model* model() const { return model_.get(); }

  // DictionaryId::none until a store first writes a page that needs this dictionary.
  DictionaryId id() const { return id_.load(); }
  void set_id(DictionaryId id) const { id_.store(id); }

 private:
  Dictionary(DictionaryKind kind, DataType type, Bytes content, size_t header_bytes,
             std::vector<DictionaryPtr> parts);

  DictionaryKind kind_;
  DataType type_;
  Bytes content_;
  size_t header_bytes_;
  std::vector<DictionaryPtr> parts_;
  std::shared_ptr<const lzarith::Model> model_;
  mutable std::atomic<DictionaryId> id_ = DictionaryId::none;
  mutable std::once_flag packed_once_;
  mutable Bytes packed_;
  mutable std::once_flag zstd_tables_once_;
  mutable std::shared_ptr<const ZSTD_DDict_s> zstd_tables_;
};

// The static dictionaries of this build, as new objects without ids.
std::vector<DictionaryPtr> make_built_in_dictionaries();

// Trains a dictionary in zstd's format; nothing if the samples give it nothing to learn.
std::optional<Bytes> train_dictionary(std::span<const ByteView> samples, size_t capacity_bytes,
                                      Mode mode);

}  // namespace dictfs::codecs
