#include "fs/report/file_pages.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "fs/report/run_cache.h"
#include "store/data/record.h"

namespace dictfs::fs::report {
namespace {

StoredPage describe_page(RunCache& runs, store::PageRef page, store::PageIndex index,
                         uint64_t file_size) {
  const store::Run& run = runs.run_of(page);
  StoredPage stored = {.index = index,
                       .logical_bytes = bytes_in_page(file_size, index),
                       .slot = run.slots[page.slot()],
                       .position = run.position_of(page.slot()),
                       .name = page};
  stored.group_pages = run.slots_of(run.group_of(page.slot())).size();
  run.bases_of(page.slot()).for_each_page([&](auto name) { stored.bases.emplace_back(name); });
  if (stored.slot.dictionary != store::DictionaryId::none) {
    stored.dictionary_kind = runs.dictionary(stored.slot.dictionary).kind;
  }
  return stored;
}

}  // namespace

Status resolve_regular_file(Filesystem& filesystem, std::string_view path) {
  Status file = filesystem.browser().resolve(path);
  if (file.inode.is_regular()) return file;
  if (!file.inode.is_directory()) {
    throw Error::refused(EINVAL,
                         fmt::format("\"{}\" is not a regular file and has no pages", path));
  }
  throw Error::refused(
      EISDIR, fmt::format("\"{}\" is a folder; name a file in it, or use \"dictfs stats\"", path));
}

codecs::Policy policy_of_file(store::Store& store, const Status& file) {
  return store.view([&](store::MetadataReader& reader) {
    store::TreeView tree(reader, file.id.snapshot);
    return policy_of(tree, file.inode, store.options().mode);
  });
}

PageListing list_pages(store::Store& store, const Status& file, store::PageIndex first,
                       size_t limit) {
  PageListing listing;
  std::optional rest = store::KeyRange::prefix(store::Table::chunks, file.id.inode)
                           .from(store::Chunk::key(file.id.inode, chunk_of(first)));
  const auto add_chunk = [&](store::MetadataReader& reader) {
    const auto row = store::TreeView(reader, file.id.snapshot).seek(*rest);
    rest = row ? rest->after(row->key) : std::nullopt;
    if (!row) return;
    RunCache runs(reader);
    const auto chunk = store::Chunk::decode(row->value);
    const store::PageIndex start = first_page_of(store::ChunkIndex{row->key.parts[1]});
    for (size_t place = 0; place < chunk.pages().size(); ++place) {
      const store::PageIndex index = store::advance(start, place);
      if (index < first || chunk.at(place).is_hole()) continue;
      if (listing.pages.size() == limit) {
        listing.next = index;
        return;
      }
      listing.pages.push_back(describe_page(runs, chunk.at(place), index, file.inode.size));
    }
  };
  while (rest && !listing.next) store.view(add_chunk);
  return listing;
}

Explanation explain_page(store::Store& store, const Status& file, store::PageIndex index) {
  const uint64_t page_count = divide_up(file.inode.size, kPageBytes);
  if (page_count == 0) throw Error::refused(EINVAL, "the file is empty and has no pages");
  if (number(index) >= page_count) {
    throw Error::refused(EINVAL, fmt::format("there is no page {}; choose one from 0 to {}",
                                             number(index), page_count - 1));
  }
  Bytes page(kPageBytes);
  store.read(file.id, offset_of(index), page);
  const ByteView content = store::without_trailing_zeros(page);
  auto trials = store.explain(content, policy_of_file(store, file), index);
  if (!content.empty()) trials.push_back({codecs::MethodId::raw, nullptr, content.size()});
  std::ranges::stable_sort(trials, {}, [](const codecs::Trial& trial) {
    return trial.payload_bytes.value_or(SIZE_MAX);
  });
  return {content.size(), std::move(trials)};
}

}  // namespace dictfs::fs::report
