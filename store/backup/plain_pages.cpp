#include "store/backup/plain_pages.h"

#include <algorithm>

#include "store/engine.h"

namespace dictfs::store {

void read_stored_page(Engine& engine, PageRef page, MutableBytes out) {
  const auto locate = [&] {
    MetadataReader reader(*engine.metadata);
    return PageLocator(reader).locate_record(page);
  };
  for (PageLocation at = locate();;) {
    try {
      return engine.loader.load({&at, 1}, out);
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      const PageLocation tried = std::exchange(at, locate());
      if (at == tried) throw;
    }
  }
}

std::vector<OwnedRecord> encode_plainly(size_t first_slot, ByteView pages) {
  OwnedRecord group{first_slot,
                    {.method = codecs::MethodId::zstd, .page_count = pages.size() / kPageBytes}};
  std::vector<OwnedRecord> raw;
  Bytes joined;
  for (size_t i = 0; i < group.descriptor.page_count; ++i) {
    const ByteView page = pages.subspan(i * kPageBytes, kPageBytes);
    const ByteView used = page.first(std::max<size_t>(1, without_trailing_zeros(page).size()));
    group.descriptor.page_bytes[i] = used.size();
    ByteWriter(joined).bytes(used);
    raw.push_back({first_slot + i, {.page_bytes = {used.size()}}, copy_of(used)});
  }
  group.payload.resize(joined.size() - 1);
  const auto size = codecs::find_method(codecs::MethodId::zstd)->encode(joined, {}, group.payload);
  if (!size) return raw;
  group.payload.resize(*size);
  return {group};
}

}  // namespace dictfs::store
