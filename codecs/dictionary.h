#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "codecs/policy.h"

namespace dictfs::codecs {

// Stored numbers. DictionaryKind::fixed is called "static".
enum class DictionaryKind : uint8_t {
  fixed = 0,
  first = 1,
  strided = 2,
  learned = 3,
  catenated = 4
};
inline constexpr size_t kDictionaryKindCount = 5;

std::string_view name_of(DictionaryKind kind);
std::optional<DictionaryKind> parse_dictionary_kind(std::string_view name);

// A dictionary's number in one store. Never reused.
enum class DictionaryId : uint32_t { none = 0 };

inline constexpr size_t kMaxDictionaryBytes = 16 * kMiB;

class Dictionary;
using DictionaryPtr = std::shared_ptr<const Dictionary>;

// Immutable content that pages are encoded against. Thread-safe.
class Dictionary {
 public:
  // `content` is in zstd's dictionary format or is plain bytes. Throws a corruption error if it is
  // empty, too long, or claims the format and breaks it.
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
  // Empty unless catenated.
  const std::vector<DictionaryPtr>& parts() const { return parts_; }

  // The content compressed for storage, computed once. A store keeps two copies of it.
  ByteView pack() const;
  // Memory that decoding with this dictionary needs.
  size_t decode_memory_bytes() const;

  // DictionaryId::none until a store first writes a page that needs this dictionary.
  DictionaryId id() const { return id_.load(); }
  void set_id(DictionaryId id) const { id_.store(id); }

 private:
  Dictionary(DictionaryKind kind, DataType type, Bytes content, std::vector<DictionaryPtr> parts);

  DictionaryKind kind_;
  DataType type_;
  Bytes content_;
  std::vector<DictionaryPtr> parts_;
  mutable std::atomic<DictionaryId> id_ = DictionaryId::none;
};

// The static dictionaries of this build, as new objects without ids.
std::vector<DictionaryPtr> make_built_in_dictionaries();

// Trains a dictionary in zstd's format; nothing if the samples give it nothing to learn.
std::optional<Bytes> train_dictionary(std::span<const ByteView> samples, size_t capacity_bytes,
                                      Mode mode);

}  // namespace dictfs::codecs
