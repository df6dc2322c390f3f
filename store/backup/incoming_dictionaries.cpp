#include "store/backup/incoming_dictionaries.h"

#include <algorithm>

#include "store/common/checksum.h"
#include "store/engine.h"
#include "store/tree/incoming.h"

namespace dictfs::store {
namespace {

constexpr size_t kCacheBytes = 48 * kMiB;
constexpr size_t kMaxParts = 1024;
constexpr size_t kMaxRememberedHashes = 1 << 16;

}  // namespace

struct IncomingDictionaries::Description {
  explicit Description(ByteView frame) {
    ByteReader in(frame);
    id = DictionaryId{in.varint32()};
    kind = static_cast<codecs::DictionaryKind>(in.varint(codecs::kStoredDictionaryKindCount - 1));
    type = static_cast<codecs::DataType>(in.varint(codecs::kDataTypeCount - 1));
    for (uint64_t count = in.varint(kMaxParts); count > 0; --count) {
      parts.push_back(DictionaryId{in.varint32()});
    }
    packed = copy_of(in.rest());
    ByteReader::require(parts.empty() != (kind == codecs::DictionaryKind::catenated),
                        "a dictionary has the wrong number of parts");
  }

  DictionaryId id;
  codecs::DictionaryKind kind;
  codecs::DataType type;
  std::vector<DictionaryId> parts;
  Bytes packed;
};

IncomingDictionaries::IncomingDictionaries(Store& store) : store_(store), cache_(kCacheBytes) {
  for (const auto& [id, info] : store.dictionaries()) {
    if (!info.retired) stored_by_hash_[info.content_hash] = id;
  }
}

void IncomingDictionaries::add(ByteView frame) {
  const DictionaryId id = Description(frame).id;
  store_.change(Growth::by(frame.size()),
                [&](Edit& edit) { incoming::put(edit, incoming::dictionary_key(id), frame); });
  cache_.erase(id);
}

IncomingDictionaries::Description IncomingDictionaries::describe(DictionaryId id) {
  return store_.view([&](MetadataReader& reader) {
    const auto stored = reader.get(incoming::dictionary_key(id));
    ByteReader::require(stored.has_value(), "a record needs a dictionary that was not sent");
    return Description(history::decode(*stored).value_or(ByteView()));
  });
}

codecs::DictionaryPtr IncomingDictionaries::adopt(codecs::DictionaryPtr dictionary,
                                                  codecs::Mode effort) {
  const uint64_t hash = hash_bytes(dictionary->content(), 0);
  if (const auto known = stored_by_hash_.find(hash); known != stored_by_hash_.end()) {
    try {
      codecs::DictionaryPtr stored = store_.dictionary(known->second);
      if (stored->kind() == dictionary->kind() &&
          stored->has_entropy_tables() == dictionary->has_entropy_tables() &&
          std::ranges::equal(stored->content(), dictionary->content())) {
        return stored;
      }
    } catch (const Error& error) {
      if (!is_damage(error)) throw;  // Else it has gone with its last page.
    }
  }
  if (dictionary->parts().empty()) dictionary->pack(std::max(effort, codecs::Mode::standard));
  const DictionaryId id = store_.engine().dictionaries.number_for_storing(*dictionary);
  if (stored_by_hash_.size() < kMaxRememberedHashes) stored_by_hash_[hash] = id;
  return dictionary;
}

// NOLINTNEXTLINE(misc-no-recursion): a part has no parts.
codecs::DictionaryPtr IncomingDictionaries::build(const Description& description,
                                                  codecs::Mode effort) {
  if (description.parts.empty()) {
    return codecs::Dictionary::unpack(description.kind, description.type, description.packed);
  }
  std::vector<codecs::DictionaryPtr> parts;
  size_t bytes = 0;
  for (const DictionaryId part : description.parts) {
    ByteReader::require(describe(part).parts.empty(), "catenated dictionaries are nested");
    bytes += parts.emplace_back(find(part, effort))->history().size();
    ByteReader::require(bytes <= codecs::kMaxDictionaryBytes, "a dictionary is too large");
  }
  return codecs::Dictionary::catenate(std::move(parts));
}

// NOLINTNEXTLINE(misc-no-recursion)
codecs::DictionaryPtr IncomingDictionaries::find(DictionaryId id, codecs::Mode effort) {
  if (auto cached = cache_.find(id)) return cached;
  codecs::DictionaryPtr dictionary = adopt(build(describe(id), effort), effort);
  cache_.insert(id, dictionary,
                (dictionary->parts().empty() ? 2 : 3) * dictionary->decode_memory_bytes());
  return dictionary;
}

}  // namespace dictfs::store
