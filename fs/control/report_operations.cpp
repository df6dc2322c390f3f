// Operations that describe a store. docs/json.md explains the keys of their replies.
#include <nlohmann/json.hpp>

#include "fs/control/operations.h"
#include "fs/report/file_pages.h"
#include "fs/report/usage.h"
#include "store/host/layout.h"

namespace dictfs::fs::control {
namespace {

using store::number;

// Buffered pages have no method or size yet. A store that cannot take them is described without
// them, as that is just when its owner wants to see where the space went.
void settle(store::Store& store) {
  if (!store.writable()) return;
  try {
    store.flush();
  } catch (const Error& error) {
    if (!error.is_out_of_space() && store.writable()) throw;
  }
}

template <typename Value>
Json or_null(const std::optional<Value>& value) {
  return value ? Json(*value) : Json();
}

Json tally_json(const report::PageTally& tally) {
  return {{"pages", tally.pages},
          {"logical_bytes", tally.logical_bytes},
          {"stored_bytes", tally.stored_bytes}};
}

void add_breakdowns(Json& reply, const report::Usage& usage) {
  for (const codecs::Method* method : codecs::all_methods()) {
    const auto used = usage.methods.find(method->id);
    reply["methods"][std::string(method->name)] =
        tally_json(used == usage.methods.end() ? report::PageTally() : used->second);
  }
  for (size_t kind = 0; kind < usage.dictionaries.size(); ++kind) {
    const report::DictionaryUsage& used = usage.dictionaries[kind];
    Json& row = reply["dictionaries"][std::string(name_of(codecs::DictionaryKind(kind)))];
    row = tally_json(used.users);
    row["count"] = used.count;
    row["dictionary_bytes"] = used.own_bytes;
  }
  reply["directories"] = Json::array();
  for (const report::DirectoryUsage& directory : usage.directories) {
    reply["directories"].push_back({{"path", directory.path},
                                    {"files", directory.files},
                                    {"logical_bytes", directory.logical_bytes},
                                    {"stored_bytes", directory.stored_bytes}});
  }
}

// {path, directories: how many} -> what "dictfs stats --json" prints
Json stats(const Call& call) {
  store::Store& store = call.filesystem.store();
  settle(store);
  const auto path = call.request.at("path").get<std::string>();
  const report::Usage usage = report::measure_usage(
      call.filesystem, path, call.request.at("directories").get<size_t>(), call.progress);
  const auto compression = static_cast<int64_t>(usage.data.logical_bytes - usage.data.stored_bytes);
  Json reply = {{"path", path},
                {"files", usage.files},
                {"pages", usage.data.pages},
                {"logical_bytes", usage.logical_bytes},
                {"stored_bytes", usage.store ? usage.store->total_bytes : usage.data.stored_bytes},
                {"data_bytes", usage.data.stored_bytes},
                {"dictionary_bytes", usage.dictionary_bytes()},
                {"savings",
                 {{"compression_bytes", compression},
                  {"sharing_bytes", usage.shared_bytes},
                  {"hole_bytes", usage.hole_bytes}}},
                {"read_only_reason", or_null(store.failure())}};
  add_breakdowns(reply, usage);
  if (usage.store) {
    reply["metadata_bytes"] = usage.store->metadata_bytes;
    reply["parity_bytes"] = usage.store->parity_bytes;
    reply["reclaimable_bytes"] = usage.store->reclaimable_bytes;
    reply["dead_base_bytes"] = usage.store->dead_base_bytes;
    reply["reserve_bytes"] = usage.store->reserve_bytes;
    reply["snapshot_bytes"] = usage.store->snapshot_bytes;
    reply["snapshots"] = usage.store->snapshots;
    reply["unlinked_bytes"] = usage.store->unlinked_bytes;
  }
  return reply;
}

Json dictionary_json(store::DictionaryId id, codecs::DictionaryKind kind) {
  return {{"id", id == store::DictionaryId::none ? Json() : Json(number(id))},
          {"kind", name_of(kind)}};
}

Json page_json(const report::StoredPage& page) {
  Json row;
  row["index"] = number(page.index);
  row["method"] = codecs::find_method(page.slot.method)->name;
  row["dictionary"] =
      page.dictionary_kind ? dictionary_json(page.slot.dictionary, *page.dictionary_kind) : Json();
  row["logical_bytes"] = page.logical_bytes;
  row["stored_bytes"] = page.slot.record_bytes;
  row["references"] = page.slot.references;
  row["segment"] = store::segment_file_name(page.position.segment);
  row["offset"] = page.position.offset;
  row["name"] = page.name.bits();
  row["group_pages"] = page.group_pages;
  row["bases"] = Json::array();
  for (const store::PageRef base : page.bases) row["bases"].push_back(base.bits());
  row["dependents"] = page.slot.dependents;
  return row;
}

// {path, first, limit} -> {logical_bytes, mode, type, pages: [...], next: a later `first` or null}
Json list_file_pages(const Call& call) {
  store::Store& store = call.filesystem.store();
  const store::PageIndex first{call.request.at("first").get<uint64_t>()};
  call.progress({"listing"});
  if (number(first) == 0) settle(store);
  const Status file =
      report::resolve_regular_file(call.filesystem, call.request.at("path").get<std::string>());
  const auto listing =
      report::list_pages(store, file, first, call.request.at("limit").get<size_t>());
  const codecs::Policy policy = report::policy_of_file(store, file);
  Json pages = Json::array();
  for (const report::StoredPage& page : listing.pages) pages.push_back(page_json(page));
  return {{"logical_bytes", file.inode.size},
          {"mode", name_of(policy.mode)},
          {"type", name_of(policy.type)},
          {"pages", std::move(pages)},
          {"next", or_null(listing.next)}};
}

// {path, page} -> what "dictfs inspect --page --json" prints
Json explain_file_page(const Call& call) {
  store::Store& store = call.filesystem.store();
  settle(store);
  const auto path = call.request.at("path").get<std::string>();
  const store::PageIndex index{call.request.at("page").get<uint64_t>()};
  const Status file = report::resolve_regular_file(call.filesystem, path);
  const report::Explanation explanation = report::explain_page(store, file, index);
  Json candidates = Json::array();
  for (const auto& [method, dictionary, payload_bytes] : explanation.trials) {
    candidates.push_back(
        {{"method", codecs::find_method(method)->name},
         {"dictionary",
          dictionary ? dictionary_json(dictionary->id(), dictionary->kind()) : Json()},
         {"payload_bytes", or_null(payload_bytes)}});
  }
  const auto stored = report::list_pages(store, file, index, 1).pages;
  return {{"path", path},
          {"index", number(index)},
          {"content_bytes", explanation.encoded_bytes},
          {"page", !stored.empty() && stored[0].index == index ? page_json(stored[0]) : Json()},
          {"candidates", std::move(candidates)}};
}

}  // namespace

void add_report_operations(OperationTable& table) {
  using enum Operation::Access;
  table["stats"] = {read, stats};
  table["inspect.pages"] = {read, list_file_pages};
  table["inspect.explain"] = {read, explain_file_page};
}

}  // namespace dictfs::fs::control
