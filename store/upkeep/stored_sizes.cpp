#include "store/upkeep/stored_sizes.h"

#include "store/data/page_loader.h"

namespace dictfs::store {

void refresh_stored_sizes(Metadata& metadata, Admission& admission,
                          const std::function<void(InodeId)>& on_resized) {
  InodeId current = InodeId::none;
  uint64_t pages = 0;
  uint64_t bytes = 0;
  const auto finish_file = [&] {
    bool resized = false;
    if (pages > 0) {
      Edit edit = admission.edit();
      auto inode = edit.tree().find_inode(current);
      resized = inode && inode->data_pages == pages && inode->stored_bytes != bytes;
      if (resized) {
        // Past the history: snapshots that share the row share the pages too.
        inode->stored_bytes = bytes;
        edit.transaction().put(Inode::key(current), inode->encode());
        edit.commit();
      }
    }
    if (resized) on_resized(current);
    pages = bytes = 0;
  };
  for (std::optional<KeyRange> rest = KeyRange::prefix(Table::chunks); rest;) {
    std::optional<MetadataReader> reader(std::in_place, metadata);
    const auto row = reader->seek(*rest);
    if (!row) break;
    if (InodeId{row->key.parts[0]} != current) {
      reader.reset();
      finish_file();
      current = InodeId{row->key.parts[0]};
      continue;
    }
    rest = rest->after(row->key);
    PageLocator locator(*reader);
    const Chunk chunk = Chunk::decode(row->value);
    pages += chunk.data_pages();
    for (const PageRef page : chunk.pages()) {
      if (page.is_hole()) continue;
      if (!locator.is_live(page)) throw Ledger::missing_page(page);
      bytes += locator.run(page.run()).slots[page.slot()].record_bytes;
    }
  }
  finish_file();
}

}  // namespace dictfs::store
