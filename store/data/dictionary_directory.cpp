#include "store/data/dictionary_directory.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "store/common/checksum.h"

namespace dictfs::store {
namespace {

// Bounds the work and memory of the first write after a mount.
constexpr uint64_t kMaxOfferedBytes = 16 * kMiB;

}  // namespace

DictionaryDirectory::DictionaryDirectory(Metadata& metadata, codecs::CompressorOptions options,
                                         size_t cache_bytes, SecondCopy second_copy)
    : metadata_(metadata),
      second_copy_(std::move(second_copy)),
      max_candidates_(options.max_dictionaries),
      compressor_(std::move(options)),
      cache_(cache_bytes),
      next_id_(MetadataReader(metadata).superblock().next_dictionary) {}

codecs::DictionaryPtr DictionaryDirectory::load(DictionaryId id) {
  if (auto cached = cache_.find(id)) return cached;
  codecs::DictionaryPtr dictionary = load_uncached(id);
  cache_.insert(id, dictionary, dictionary->decode_memory_bytes());
  return dictionary;
}

codecs::DictionaryPtr DictionaryDirectory::load_uncached(DictionaryId id) {
  const auto info_of = [&](DictionaryId which) {
    return MetadataReader(metadata_).require<DictionaryInfo>(DictionaryInfo::key(which));
  };
  const DictionaryInfo info = info_of(id);
  if (info.parts.empty()) {
    try {
      return load_copy(id, info, 0);
    } catch (const Error& error) {
      codecs::DictionaryPtr twin = load_copy(id, info, 1);
      log_warning("{}; using its second copy; run \"dictfs fsck --repair\"", error.what());
      return twin;
    }
  }
  std::vector<codecs::DictionaryPtr> parts;
  for (const DictionaryId part : info.parts) {
    ByteReader::require(info_of(part).parts.empty(), "stored catenations are nested");
    parts.push_back(load(part));
  }
  codecs::DictionaryPtr whole = codecs::Dictionary::catenate(std::move(parts));
  whole->set_id(id);
  return whole;
}

codecs::DictionaryPtr DictionaryDirectory::load_copy(DictionaryId id, const DictionaryInfo& info,
                                                     size_t copy) {
  try {
    std::optional<Bytes> packed;
    if (copy > 0 && second_copy_) {
      packed = second_copy_(id);
    } else if (MetadataReader reader(metadata_);
               const auto body = reader.get(DictionaryInfo::body_key(id, copy))) {
      packed = copy_of(*body);
    }
    if (!packed) throw Error::corruption("it is missing");
    codecs::DictionaryPtr dictionary = codecs::Dictionary::unpack(info.kind, info.type, *packed);
    ByteReader::require(hash_bytes(dictionary->content(), 0) == info.content_hash,
                        "checksum mismatch");
    dictionary->set_id(id);
    return dictionary;
  } catch (const Error& error) {
    throw error.within(fmt::format("copy {} of dictionary {}", copy + 1, number(id)));
  }
}

std::map<DictionaryId, DictionaryInfo> DictionaryDirectory::list() {
  std::map<DictionaryId, DictionaryInfo> stored;
  scan_in_steps(metadata_, KeyRange::prefix(Table::dictionaries), [&](auto&, const Row& row) {
    stored[static_cast<DictionaryId>(row.key.parts[0])] = DictionaryInfo::decode(row.value);
  });
  return stored;
}

codecs::Compressor& DictionaryDirectory::compressor() {
  const Lock lock(offer_mutex_);
  if (!offered_) offer_candidates();
  offered_ = true;
  compressor_.set_stored_dictionaries(stored_count_);
  return compressor_;
}

void DictionaryDirectory::offer_candidates() {
  const auto stored = list();
  stored_count_ = stored.size();
  offer_built_ins(stored);
  const auto is_retired = [&](DictionaryId id) {
    return !stored.contains(id) || stored.at(id).retired;
  };
  std::vector<DictionaryId> dynamic;
  for (const auto& [id, info] : stored) {
    if (info.retired || std::ranges::any_of(info.parts, is_retired)) continue;
    if (info.pinned) offer(id);
    if (info.kind != codecs::DictionaryKind::fixed) dynamic.push_back(id);
  }
  std::ranges::stable_sort(dynamic, {}, [&](DictionaryId id) { return stored.at(id).last_used; });
  size_t count = 0;
  for (uint64_t bytes = 0; count < std::min(dynamic.size(), max_candidates_); ++count) {
    bytes += stored.at(dynamic[dynamic.size() - 1 - count]).content_bytes;
    if (bytes > kMaxOfferedBytes) break;
  }
  for (const DictionaryId id : std::span(dynamic).last(count)) offer(id);
}

void DictionaryDirectory::offer_built_ins(const std::map<DictionaryId, DictionaryInfo>& stored) {
  for (const codecs::DictionaryPtr& built_in : codecs::make_built_in_dictionaries()) {
    const uint64_t hash = hash_bytes(built_in->content(), 0);
    const auto copied = std::ranges::find_if(stored, [&](const auto& entry) {
      const DictionaryInfo& info = entry.second;
      return info.kind == built_in->kind() && !info.pinned && info.content_hash == hash;
    });
    if (copied != stored.end()) {
      if (copied->second.retired) continue;
      built_in->set_id(copied->first);
    }
    compressor_.add_candidate(built_in);
  }
}

void DictionaryDirectory::offer(DictionaryId id) {
  try {
    compressor_.add_candidate(load(id));
  } catch (const Error& error) {
    log_warning("{}; new pages will not use it", error.what());
  }
}

DictionaryId DictionaryDirectory::number_for_storing(const codecs::Dictionary& dictionary) {
  if (dictionary.id() != DictionaryId::none) return dictionary.id();
  for (const codecs::DictionaryPtr& part : dictionary.parts()) number_for_storing(*part);
  if (dictionary.parts().empty()) dictionary.pack();  // Now, while no lock is held.
  const Lock lock(numbering_mutex_);
  if (dictionary.id() == DictionaryId::none) {
    if (number(next_id_) == UINT32_MAX) {
      throw Error::refused(ENOSPC, "the store has no dictionary numbers left");
    }
    dictionary.set_id(next_id_);
    next_id_ = advance(next_id_);
    ++stored_count_;
  }
  return dictionary.id();
}

void DictionaryDirectory::on_dropped(const Ledger::DroppedDictionary& dropped) {
  cache_.erase(dropped.id);
  if (stored_count_ > 0) --stored_count_;  // The metadata lock keeps other decrements out.
  if (!dropped.built_in) compressor_.remove_candidate(dropped.id);
}

}  // namespace dictfs::store
