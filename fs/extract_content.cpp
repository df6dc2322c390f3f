#include "fs/extract_content.h"

#include <algorithm>
#include <cerrno>

#include "fs/extract_target.h"
#include "store/common/options.h"
#include "store/tree/tree_view.h"

namespace dictfs::fs {

using store::ByteRange;
using store::FileId;
using store::Inode;
using store::KeyRange;
using store::MetadataReader;
using store::Table;
using store::TreeView;

namespace {

std::optional<store::PageLocation> try_to_locate(store::PageLocator& locator, store::PageRef page) {
  try {
    return locator.locate(page);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return std::nullopt;
  }
}

}  // namespace

ContentCopier::ContentCopier(store::OfflineStore& source, const ProgressCallback& progress)
    : source_(source),
      dictionaries_(source.metadata(), {}, store::StoreOptions().cache_bytes),
      loader_(source.metadata().store_id(), source.segments(), dictionaries_),
      progress_(progress) {}

ContentCopier::Losses ContentCopier::copy(FileId id, const Inode& inode, const Descriptor& file) {
  std::vector<ByteRange> lost;
  uint64_t page_count = 0;
  for (std::optional<KeyRange> rest = KeyRange::prefix(Table::chunks, id.inode); rest;) {
    std::vector<std::optional<store::PageLocation>> pages;
    uint64_t offset = 0;
    source_.view([&](MetadataReader& reader) {
      const auto row = TreeView(reader, id.snapshot).seek(*rest);
      rest = row ? rest->after(row->key) : std::nullopt;
      if (!row) return;
      offset = row->key.parts[1] * store::kChunkBytes;
      const store::Chunk chunk = store::Chunk::decode(row->value);
      page_count += chunk.data_pages();
      store::PageLocator locator(reader);
      for (const store::PageRef page : chunk.pages()) {
        const bool is_hidden =
            id.is_live() &&
            source_.buffer().find(id.inode, store::advance(store::page_at(offset), pages.size()));
        pages.push_back(try_to_locate(locator, is_hidden ? store::PageRef() : page));
      }
    });
    copy_chunk(pages, offset, inode.size, file, lost);
    report_progress();
  }
  if (id.is_live()) copy_journaled_pages(id.inode, inode.size, file);
  if (ftruncate(file.get(), static_cast<off_t>(inode.size)) != 0) {
    throw Error::io(errno, "cannot set its size");
  }
  return {std::move(lost), page_count < inode.data_pages};
}

void ContentCopier::copy_journaled_pages(store::InodeId id, uint64_t size, const Descriptor& file) {
  const store::WriteBuffer& buffer = source_.buffer();
  for (auto index = buffer.first_from(id, {}); index && offset_of(*index) < size;
       index = buffer.first_from(id, store::advance(*index))) {
    const store::PagePtr page = buffer.find(id, *index);
    const ByteView bytes =
        ByteView(*page).first(std::min<uint64_t>(kPageBytes, size - offset_of(*index)));
    if (store::without_trailing_zeros(bytes).empty()) continue;
    write_at(file, offset_of(*index), bytes);
    copied_bytes_ += bytes.size();
  }
}

void ContentCopier::copy_chunk(std::span<const std::optional<store::PageLocation>> pages,
                               uint64_t offset, uint64_t size, const Descriptor& file,
                               std::vector<ByteRange>& lost) {
  const auto range_of = [&](size_t first, size_t count) {
    const uint64_t start = std::min(size, offset + first * kPageBytes);
    return ByteRange{start, std::min<uint64_t>(size - start, count * kPageBytes)};
  };
  const auto save = [&](size_t first, std::span<const store::PageLocation> stretch) {
    try {
      loader_.load(stretch, buffer_);
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      return false;
    }
    const ByteRange range = range_of(first, stretch.size());
    write_at(file, range.offset, ByteView(buffer_).first(range.length));
    copied_bytes_ += range.length;
    return true;
  };
  for (size_t first = 0; first < pages.size();) {
    std::vector<store::PageLocation> stretch;
    for (const auto& page : pages.subspan(first)) {
      if (!page || page->page.is_hole()) break;
      stretch.push_back(*page);
    }
    if (!pages[first]) append_range(lost, range_of(first, 1));
    const bool is_saved = save(first, stretch);
    for (size_t i = 0; !is_saved && i < stretch.size(); ++i) {
      if (!save(first + i, {&stretch[i], 1})) append_range(lost, range_of(first + i, 1));
    }
    first += std::max<size_t>(stretch.size(), 1);
  }
}

}  // namespace dictfs::fs
