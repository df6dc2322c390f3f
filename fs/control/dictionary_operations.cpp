#include <cerrno>
#include <nlohmann/json.hpp>

#include "codecs/dictionary_export.h"
#include "codecs/user_training.h"
#include "fs/control/operations.h"
#include "fs/filesystem.h"
#include "store/host/image_path.h"

namespace dictfs::fs::control {
namespace {

using store::DictionaryId;
using store::DictionaryInfo;

// {} -> what "dictfs dict list --json" prints
Json list(const Call& call) {
  store::Store& store = call.filesystem.store();
  // What was just written has no dictionaries until it leaves the write buffer.
  if (store.writable()) store::fits([&] { store.flush(); });
  const size_t copies = store::is_image(store.path()) ? 1 : DictionaryInfo::kCopies;
  Json dictionaries = Json::array();
  for (const auto& [id, info] : store.dictionaries()) {
    dictionaries.push_back({{"id", id},
                            {"name", info.name},
                            {"kind", name_of(info.kind)},
                            {"type", name_of(info.type)},
                            {"pinned", info.pinned},
                            {"retired", info.retired},
                            {"pages", info.pages},
                            {"content_bytes", info.content_bytes},
                            {"stored_bytes", copies * info.packed_bytes},
                            {"parts", info.parts}});
  }
  return {{"dictionaries", std::move(dictionaries)}};
}

// {name, type} and the content -> {id, name, content_bytes}
Json add(const Call& call, Bytes content) {
  const auto name = call.request.at("name").get<std::string>();
  const auto type = codecs::parse_data_type(call.request.at("type").get<std::string>());
  if (!type) throw Error::refused(EINVAL, "there is no such type");
  const size_t bytes = content.size();
  const auto id = call.filesystem.store().add_dictionary(std::move(content), *type, name);
  return {{"id", id}, {"name", name}, {"content_bytes", bytes}};
}

// {name, type, content}
Json import_content(const Call& call) {
  return add(call, copy_of(as_bytes(call.request.at("content").get_ref<const std::string&>())));
}

// {name, type, capacity}
Json train(const Call& call) {
  const auto samples = call.filesystem.store().sample_pages(call.progress);
  Bytes content = codecs::train_for_user(samples, call.request.at("capacity").get<size_t>());
  call.progress({});
  return add(call, std::move(content));
}

// {dictionary} -> {content}
Json export_content(const Call& call) {
  store::Store& store = call.filesystem.store();
  const auto id = store.find_dictionary(call.request.at("dictionary").get<std::string>());
  return {{"content", as_text(codecs::in_zstd_format(*store.dictionary(id)))}};
}

// {all, dictionaries} -> {removed, retired}
Json remove(const Call& call) {
  store::Store& store = call.filesystem.store();
  std::vector<DictionaryId> ids;
  for (const Json& wanted : call.request.at("dictionaries")) {
    ids.push_back(store.find_dictionary(wanted.get<std::string>()));
  }
  const store::Removal removal = call.request.at("all").get<bool>()
                                     ? store.remove_all_dictionaries()
                                     : store.remove_dictionaries(ids);
  return {{"removed", removal.erased}, {"retired", removal.retired}};
}

}  // namespace

void add_dictionary_operations(OperationTable& table) {
  using enum Operation::Access;
  table["dict.list"] = {read, list};
  table["dict.import"] = {write, import_content};
  table["dict.train"] = {write, train};
  table["dict.export"] = {read, export_content};
  table["dict.remove"] = {write, remove};
}

}  // namespace dictfs::fs::control
