#include "store/check/dictionary_check.h"

#include <algorithm>

#include "store/commit/log_format.h"
#include "store/common/checksum.h"

namespace dictfs::store::check {
namespace {

using codecs::Dictionary;
using codecs::DictionaryKind;
using codecs::DictionaryPtr;

DictionaryPtr unpack(DictionaryKind kind, codecs::DataType type, std::optional<ByteView> body) {
  try {
    return body ? Dictionary::unpack(kind, type, *body) : nullptr;
  } catch (const Error&) {
    return nullptr;
  }
}

// Empty if there is none.
Bytes body_in_log(Inspection& inspection, DictionaryId id) {
  try {
    return find_row_in_log(inspection.segments.store(), inspection.rows.superblock().store_id,
                           inspection.stamp.log, DictionaryInfo::body_key(id))
        .value_or(Bytes());
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return {};
  }
}

bool matches(const DictionaryPtr& dictionary, const DictionaryInfo& info) {
  return dictionary && hash_bytes(dictionary->content(), 0) == info.content_hash;
}

}  // namespace

DictionaryCheck::DictionaryCheck(Inspection& inspection) : inspection_(inspection) {
  inspection.begin_phase("checking dictionaries");
  inspection.each(Table::dictionaries, [&](const Row& row) {
    stored_[static_cast<DictionaryId>(row.key.parts[0])] = DictionaryInfo::decode(row.value);
  });
  inspection.each(Table::dictionary_bodies, [&](const Row& row) {
    const auto id = static_cast<DictionaryId>(row.key.parts[1]);
    if (!stored_.contains(id)) describe_from_body(id);
    if (stored_.contains(id) && stored_[id].parts.empty()) return;
    inspection.note(Kind::dictionary, fmt::format("row {} is of no use", to_string(row.key)));
    inspection.rows.erase(row.key);
  });
  inspection.report.checked.dictionaries = stored_.size();
  std::vector<DictionaryId> lost;
  for (auto& [id, info] : stored_) {
    if (info.parts.empty() && !check_copies(id, info)) lost.push_back(id);
  }
  for (const DictionaryId id : lost) drop(id);
  lost.clear();
  for (const auto& [id, info] : stored_) {
    try {
      if (!info.parts.empty()) load(id);
    } catch (const Error& error) {
      inspection.note(Kind::dictionary,
                      fmt::format("dictionary {} cannot be joined: {}", number(id), error.what()));
      lost.push_back(id);
    }
  }
  for (const DictionaryId id : lost) drop(id);
}

DictionaryPtr DictionaryCheck::read_copy(DictionaryId id, const DictionaryInfo& info, size_t copy) {
  const DictionaryPtr dictionary =
      unpack(info.kind, info.type, inspection_.rows.get(DictionaryInfo::body_key(id, copy)));
  return matches(dictionary, info) ? dictionary : nullptr;
}

void DictionaryCheck::describe_from_body(DictionaryId id) {
  // The kind matters to decoding only in whether the content may start with zstd's tables.
  for (const DictionaryKind kind : {DictionaryKind::learned, DictionaryKind::first}) {
    for (size_t copy = 0; copy < DictionaryInfo::kCopies; ++copy) {
      const auto body = inspection_.rows.get(DictionaryInfo::body_key(id, copy));
      const DictionaryPtr dictionary = unpack(kind, codecs::DataType::unknown, body);
      if (!dictionary) continue;
      stored_[id] = {.kind = kind,
                     .retired = true,
                     .content_bytes = dictionary->content().size(),
                     .packed_bytes = body->size(),
                     .content_hash = hash_bytes(dictionary->content(), 0)};
      recreated_.insert(id);
      inspection_.note(Kind::dictionary,
                       fmt::format("dictionary {} has lost its description", number(id)));
      return;
    }
  }
}

bool DictionaryCheck::check_copies(DictionaryId id, DictionaryInfo& info) {
  DictionaryPtr sound;
  Bytes body;
  std::vector<size_t> damaged;
  const bool is_format_1 = inspection_.stamp.is_format_1();
  for (size_t copy = 0; copy < (is_format_1 ? DictionaryInfo::kCopies : 1); ++copy) {
    if (const DictionaryPtr dictionary = read_copy(id, info, copy)) {
      sound = dictionary;
      body = copy_of(inspection_.rows.get(DictionaryInfo::body_key(id, copy)).value_or(ByteView()));
    } else {
      damaged.push_back(copy);
      inspection_.note(
          Kind::dictionary,
          fmt::format("copy {} of dictionary {} is damaged or missing", copy + 1, number(id)));
    }
  }
  if (!sound && !is_format_1) {
    body = body_in_log(inspection_, id);
    sound = unpack(info.kind, info.type, body);
    if (!matches(sound, info)) sound = nullptr;
  }
  if (!sound) {
    const auto built_in = codecs::make_built_in_dictionaries();
    const auto same = std::ranges::find_if(built_in, [&](auto& one) { return matches(one, info); });
    if (same == built_in.end()) return false;
    sound = *same;
    body = copy_of(sound->pack());
  }
  for (const size_t copy : damaged) inspection_.rows.put(DictionaryInfo::body_key(id, copy), body);
  const std::string size = fmt::format("size of dictionary {}", number(id));
  inspection_.compare("the " + size, info.content_bytes, sound->content().size());
  inspection_.compare("the stored " + size, info.packed_bytes, body.size());
  info.content_bytes = sound->content().size();
  info.packed_bytes = body.size();
  return true;
}

DictionaryPtr DictionaryCheck::load(DictionaryId id) {
  if (DictionaryPtr cached = cache_.find(id)) return cached;
  const Lock lock(mutex_);
  DictionaryPtr dictionary = assemble(id);
  dictionary->set_id(id);
  cache_.insert(id, dictionary, dictionary->decode_memory_bytes());
  return dictionary;
}

DictionaryPtr DictionaryCheck::assemble(DictionaryId id) {
  const auto read = [&](DictionaryId which) {
    const auto found = stored_.find(which);
    DictionaryPtr plain = found == stored_.end() ? nullptr : read_copy(which, found->second, 0);
    if (!plain) throw Error::corruption(fmt::format("dictionary {} is lost", number(which)));
    return plain;
  };
  const auto found = stored_.find(id);
  if (found == stored_.end() || found->second.parts.empty()) return read(id);
  std::vector<DictionaryPtr> parts;
  uint64_t total_bytes = 0;
  for (const DictionaryId part : found->second.parts) {
    total_bytes += parts.emplace_back(read(part))->content().size();
    ByteReader::require(total_bytes <= 2 * codecs::kMaxDictionaryBytes, "it is too large");
  }
  DictionaryPtr whole = Dictionary::catenate(std::move(parts));
  ByteReader::require(matches(whole, found->second), "checksum mismatch");
  return whole;
}

void DictionaryCheck::drop(DictionaryId id) {
  stored_.erase(id);
  inspection_.rows.erase(DictionaryInfo::key(id));
  for (size_t copy = 0; copy < DictionaryInfo::kCopies; ++copy) {
    inspection_.rows.erase(DictionaryInfo::body_key(id, copy));
  }
}

void DictionaryCheck::check_counts() {
  std::map<DictionaryId, Pages> catenations;
  for (const auto& [id, info] : stored_) {
    for (const DictionaryId part : info.parts) {
      ++catenations[part].stored;
      if (pages_[id].mended > 0 || info.pinned) ++catenations[part].mended;
    }
  }
  std::vector<DictionaryId> unneeded;
  for (auto& [id, info] : stored_) {
    if (!recreated_.contains(id)) {
      const std::string of = fmt::format("count of dictionary {}", number(id));
      inspection_.compare("the page " + of, info.pages, pages_[id].stored);
      inspection_.compare("the catenation " + of, info.catenations, catenations[id].stored);
      if (!info.is_needed() && pages_[id].stored + catenations[id].stored == 0) {
        inspection_.note(Kind::dictionary, fmt::format("nothing needs dictionary {}", number(id)));
      }
    }
    info.pages = pages_[id].mended;
    info.catenations = catenations[id].mended;
    inspection_.rows.put(DictionaryInfo::key(id), info.encode());
    if (!info.is_needed()) unneeded.push_back(id);
  }
  for (const DictionaryId id : unneeded) drop(id);
}

}  // namespace dictfs::store::check
