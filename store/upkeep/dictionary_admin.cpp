#include "store/upkeep/dictionary_admin.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "codecs/user_training.h"
#include "store/common/checksum.h"
#include "store/data/stored_pages.h"
#include "store/upkeep/chunk_walk.h"

namespace dictfs::store {
namespace {

using Stored = std::map<DictionaryId, DictionaryInfo>;

Stored stored_in(MetadataReader& reader) {
  Stored stored;
  scan(reader, KeyRange::prefix(Table::dictionaries), [&](const Row& row) {
    stored[static_cast<DictionaryId>(row.key.parts[0])] = DictionaryInfo::decode(row.value);
    return true;
  });
  return stored;
}

void require_dictionary_name(const std::string& name) {
  const bool is_number = name.find_first_not_of("0123456789") == std::string::npos;
  if (name.empty() || (is_valid_name(name) && !is_number)) return;
  throw Error::refused(EINVAL, fmt::format("\"{}\" cannot name a dictionary; choose a name that "
                                           "would do for a file and is not a number",
                                           name));
}

void require_new(const Stored& stored, uint64_t hash, const std::string& name) {
  for (const auto& [id, info] : stored) {
    if (!info.pinned) continue;
    if (info.content_hash == hash) {
      throw Error::refused(EEXIST,
                           fmt::format("the store has it already, as dictionary {}", number(id)));
    }
    if (!name.empty() && info.name == name) {
      throw Error::refused(EEXIST, fmt::format("dictionary {} is called \"{}\" already; remove it "
                                               "or choose another name",
                                               number(id), name));
    }
  }
}

}  // namespace

Removal DictionaryAdmin::remove_chosen(
    bool forget_samples,
    const std::function<bool(DictionaryId, const DictionaryInfo&)>& is_chosen) {
  const auto no_recompression = recompressor_.try_exclude();
  if (!no_recompression) {
    throw Error::refused(EBUSY, "the store is being recompressed; try again when that has ended");
  }
  codecs::Compressor& compressor = parts_.dictionaries.compressor();
  Removal removal;
  {
    fits([&] { parts_.flusher.drain(); });
    // So that no window can bring a dictionary back.
    const auto paused = parts_.flusher.pause();
    Edit edit = parts_.admission.edit();
    std::vector<DictionaryId> taken;
    // A catenation has a higher number than its parts.
    for (const auto& [id, info] : stored_in(edit.transaction())) {
      const auto is_taken = [&](DictionaryId part) { return std::ranges::count(taken, part) > 0; };
      if (!is_chosen(id, info) && std::ranges::none_of(info.parts, is_taken)) continue;
      DictionaryInfo& changed = edit.ledger().dictionary(id);
      changed.pinned = false;
      changed.retired = true;
      taken.push_back(id);
    }
    edit.commit();
    for (const DictionaryId id : taken) {
      compressor.remove_candidate(id);
      const bool remains = edit.transaction().get(DictionaryInfo::key(id)).has_value();
      (remains ? removal.retired : removal.erased).push_back(id);
    }
    if (forget_samples) {
      compressor.forget_samples();
      // Those that have a number but lost the race to be stored.
      for (const codecs::DictionaryPtr& candidate : compressor.candidates()) {
        if (candidate->kind() != codecs::DictionaryKind::fixed) {
          compressor.remove_candidate(candidate->id());
        }
      }
    }
  }
  parts_.committer.commit();
  return removal;
}

// Nothing if the page has gone, moved or been damaged: any other will do as well.
std::optional<Bytes> DictionaryAdmin::try_to_load(PageRef page) {
  StoredPages stored(parts_.metadata, parts_.loader);
  const ByteView content = stored.any(page);
  if (content.empty()) return std::nullopt;
  return copy_of(without_trailing_zeros(content));
}

DictionaryId DictionaryAdmin::find(std::string_view number_or_name) {
  std::optional<DictionaryId> found;
  for (const auto& [id, info] : parts_.dictionaries.list()) {
    const bool has_name = !info.name.empty() && info.name == number_or_name;
    // A name passes from a retired dictionary to a newer one.
    if (has_name || std::to_string(number(id)) == number_or_name) found = id;
  }
  if (found) return *found;
  throw Error::refused(
      ENOENT,
      fmt::format("there is no dictionary \"{}\"; see \"dictfs dict list\"", number_or_name));
}

DictionaryId DictionaryAdmin::add(Bytes content, codecs::DataType type, const std::string& name) {
  require_dictionary_name(name);
  const uint64_t hash = hash_bytes(content, 0);
  const auto dictionary =
      codecs::Dictionary::make(codecs::DictionaryKind::fixed, type, std::move(content));
  codecs::Compressor& compressor = parts_.dictionaries.compressor();
  const DictionaryId id = parts_.dictionaries.number_for_storing(*dictionary);
  const auto claim = parts_.admission.claim(dictionary->pack().size());
  {
    Edit edit = parts_.admission.edit();
    require_new(stored_in(edit.transaction()), hash, name);
    DictionaryInfo& info = edit.ledger().use_dictionary(*dictionary);
    info.pinned = true;
    info.name = name;
    edit.commit();
    // Under the lock, or a removal could come between and leave it a candidate.
    compressor.add_candidate(dictionary);
  }
  parts_.committer.commit();
  return id;
}

Removal DictionaryAdmin::remove(std::span<const DictionaryId> ids) {
  return remove_chosen(false, [&](DictionaryId id, const DictionaryInfo&) {
    return std::ranges::count(ids, id) > 0;
  });
}

Removal DictionaryAdmin::remove_all() {
  return remove_chosen(true, [](DictionaryId, const DictionaryInfo& info) {
    return info.kind != codecs::DictionaryKind::fixed || info.pinned || info.retired;
  });
}

std::vector<Bytes> DictionaryAdmin::sample_pages(const ProgressCallback& progress) {
  parts_.flusher.drain();
  Progress state{.phase = "counting pages"};
  const auto for_each_page = [&](const auto& take) {
    state.done = 0;
    for_each_chunk(parts_.metadata, parts_.options.mode, [&](const ChunkVisit& visit) {
      progress(state);
      if (!visit.policy.learn) return;
      for (const PageRef page : visit.chunk.pages()) {
        if (page.is_hole()) continue;
        take(page);
        state.done += kPageBytes;
      }
    });
  };
  for_each_page([](PageRef) {});
  state = {.phase = "sampling", .total = state.done};
  codecs::PagePicker picker(state.total / kPageBytes);
  std::vector<Bytes> samples;
  for_each_page([&](PageRef page) {
    if (state.done >= state.total || state.done / kPageBytes < picker.next()) return;
    picker.advance();
    if (auto sample = try_to_load(page)) samples.push_back(std::move(*sample));
  });
  return samples;
}

}  // namespace dictfs::store
