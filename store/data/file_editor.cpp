#include "store/data/file_editor.h"

#include <algorithm>
#include <cerrno>

#include "base/text.h"

namespace dictfs::store {
namespace {

constexpr size_t kWriteStepBytes = kMiB;
constexpr size_t kStepChunks = 16;
constexpr uint64_t kShareStepBytes = kStepChunks * kChunkBytes;
// Sharing adds rows only: a few bytes for each page, at worst.
constexpr uint64_t kShareClaimBytes = kStepChunks * kKiB;
// A sync compresses first if its file has this many pages buffered, and all others fewer than that.
constexpr size_t kBulkPages = 256;
constexpr size_t kOtherPages = 16;
constexpr PageIndex kEndOfAllPages = page_at(kMaxFileBytes);

void require_within_limit(uint64_t offset, uint64_t length) {
  if (offset <= kMaxFileBytes && length <= kMaxFileBytes - offset) return;
  throw Error::refused(EFBIG, "a file holds at most " + format_size(kMaxFileBytes));
}

void stamp(Inode& inode, Times times) {
  if (times == Times::update) inode.touch(Timestamp::now());
}

KeyRange chunks_of(InodeId id, PageRange range) {
  return {Chunk::key(id, chunk_of(range.first)),
          Chunk::key(id, chunk_of(PageIndex{number(range.end) - 1}))};
}

// Sets the pages of `range` that lie in one chunk to page_for(index).
template <typename PageFor>
void set_pages(Edit& edit, InodeId id, Inode& inode, ChunkIndex index, PageRange range,
               PageFor page_for) {
  Chunk chunk = edit.tree().chunk(id, index);
  const PageIndex end = std::min(range.end, first_page_of(advance(index)));
  for (PageIndex page = std::max(range.first, first_page_of(index)); page < end;
       page = advance(page)) {
    chunk.set(place_in_chunk(page), page_for(page));
  }
  edit.put_chunk(id, inode, index, chunk);
}

}  // namespace

uint64_t FileEditor::size_of(FileId file) {
  MetadataReader reader(metadata_);
  return TreeView(reader, file.snapshot).inode(file.inode).size;
}

void FileEditor::write(InodeId id, uint64_t offset, ByteView data, Times times, Pacing pacing) {
  require_within_limit(offset, data.size());
  while (!data.empty()) {
    const size_t length = std::min(data.size(), kWriteStepBytes - offset % kPageBytes);
    const auto step = [&] {
      write_step(id, offset, data.first(length), times);
      flusher_.start_due_windows();
      syncer_.note_write();
    };
    pacing == Pacing::here ? throttle_.in_turn(id, step) : step();
    offset += length;
    data = data.subspan(length);
  }
}

void FileEditor::write_step(InodeId id, uint64_t offset, ByteView data, Times times) {
  const uint64_t end = offset + data.size();
  const PageRange range{page_at(offset), page_from(end)};
  throttle_.admit(range.count());
  const auto claim = admission_.claim(range.count() * kPageBytes);
  const FileLocks::Held lock(locks_, id);
  std::vector<BufferedPage> pages;
  pages.reserve(range.count());
  for (PageIndex index = range.first; index < range.end; index = advance(index)) {
    const uint64_t from = std::max(offset, offset_of(index));
    const size_t length = std::min(end, offset_of(advance(index))) - from;
    auto page = std::make_shared_for_overwrite<Page>();
    if (length < kPageBytes) reader_.read_page({id}, index, *page);
    copy_bytes(data.subspan(from - offset, length), &(*page)[from % kPageBytes]);
    pages.push_back({id, index, std::move(page)});
  }

  Edit edit = admission_.edit();
  require_not_parked(buffer_, id);
  const Inode before = edit.tree().inode(id);
  Inode inode = before;
  inode.size = std::max(inode.size, end);
  if (range.first == PageIndex{0}) {
    const ByteView start =
        ByteView(*pages[0].bytes).first(std::min<uint64_t>(inode.size, kPageBytes));
    inode.guessed_type = codecs::guess_type(inode.guessed_type, start);
  }
  stamp(inode, times);
  if (inode != before) edit.put_inode(id, inode);
  edit.commit();
  for (BufferedPage& page : pages) buffer_.put(std::move(page));
}

// The page that holds [offset, end) with those bytes zeroed; nothing if they are zero already.
std::optional<BufferedPage> FileEditor::zeroed_page(InodeId id, uint64_t offset, uint64_t end) {
  if (offset >= end) return std::nullopt;
  auto page = std::make_shared_for_overwrite<Page>();
  reader_.read_page({id}, page_at(offset), *page);
  const auto bytes = MutableBytes(*page).subspan(offset % kPageBytes, end - offset);
  if (without_trailing_zeros(bytes).empty()) return std::nullopt;
  std::ranges::fill(bytes, 0);
  return BufferedPage{id, page_at(offset), std::move(page)};
}

// Splits `range` into pieces of a bounded number of chunks, the last piece first.
std::vector<PageRange> FileEditor::clearing_steps(InodeId id, PageRange range) {
  std::vector<PageRange> steps = {range};
  if (range.count() <= kStepChunks * kChunkPages) return steps;
  size_t count = 0;
  scan_in_steps(metadata_, chunks_of(id, range), [&](auto&, const Row& row) {
    if (++count % kStepChunks != 0) return;
    steps.back().end = first_page_of(ChunkIndex{row.key.parts[1]});
    steps.push_back({steps.back().end, range.end});
  });
  std::ranges::reverse(steps);
  return steps;
}

// Makes holes of `range`, calling adjust(inode, step) in each step. The last also buffers `ends`.
void FileEditor::clear(InodeId id, PageRange range,
                       std::span<const std::optional<BufferedPage>> ends,
                       const std::function<void(Inode&, PageRange)>& adjust) {
  // Cutting a file short must work on a full disk, so its last page needs no claim.
  if (std::ranges::any_of(ends, &std::optional<BufferedPage>::has_value))
    throttle_.admit(ends.size());
  for (const PageRange& step : clearing_steps(id, range)) {
    Edit edit = admission_.edit();
    Inode inode = edit.tree().inode(id);
    if (step.count() > 0) {
      scan(edit.tree(), chunks_of(id, step), [&](const Row& row) {
        set_pages(edit, id, inode, ChunkIndex{row.key.parts[1]}, step,
                  [](PageIndex) { return PageRef(); });
        return true;
      });
    }
    adjust(inode, step);
    edit.put_inode(id, inode);
    edit.commit();
    buffer_.erase(id, step.first, step.end);
    if (step.first != range.first) continue;
    for (const auto& page : ends) {
      if (page) buffer_.put(*page);
    }
  }
}

void FileEditor::resize(InodeId id, uint64_t size, Resize how, Times times) {
  require_within_limit(size, 0);
  const FileLocks::Held lock(locks_, id);
  const uint64_t old_size = size_of({id});
  if (how == Resize::grow_only && size <= old_size) return;
  const PageRange range{page_from(size), page_from(old_size)};
  const std::array tail = {zeroed_page(id, size, std::min(old_size, offset_of(range.first)))};
  clear(id, range, tail, [&](Inode& inode, PageRange step) {
    inode.size = step.first == range.first ? size : offset_of(step.first);
    stamp(inode, times);
  });
}

void FileEditor::zero(InodeId id, uint64_t offset, uint64_t length, Times times) {
  require_within_limit(offset, length);
  const FileLocks::Held lock(locks_, id);
  const uint64_t end = offset + length;
  const PageRange range{page_from(offset), page_at(end)};
  const uint64_t head_end = std::min(end, offset_of(range.first));
  const std::array ends = {zeroed_page(id, offset, head_end),
                           zeroed_page(id, std::max(head_end, offset_of(range.end)), end)};
  clear(id, range, ends, [&](Inode& inode, PageRange) { stamp(inode, times); });
  flusher_.start_due_windows();
}

void FileEditor::prepare_sync(InodeId id) {
  const uint64_t arrival = buffer_.next_arrival();
  const bool wrote_much =
      arrival - std::min(arrival, arrival_at_sync_.exchange(arrival)) >= kBulkPages;
  {
    const MetadataReader reader(metadata_);
    require_not_parked(buffer_, id);
    const size_t own = buffer_.page_count(id);
    if (!wrote_much || own < kBulkPages || buffer_.page_count() >= own + kOtherPages) return;
  }
  fits([&] { flusher_.drain(); });
}

void FileEditor::erase(InodeId id) {
  const FileLocks::Held lock(locks_, id);
  clear(id, {PageIndex{0}, kEndOfAllPages}, {}, [](Inode&, PageRange) {});
  Edit edit = admission_.edit();
  scan(edit.tree(), KeyRange::prefix(Table::attributes, id), [&](const Row& row) {
    edit.set_row(row.key, std::nullopt);
    return true;
  });
  edit.erase_inode(id);
  edit.commit();
}

uint64_t FileEditor::copy(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                          uint64_t length, Times times) {
  const uint64_t source_size = size_of(source);
  length = std::min(length, source_size - std::min(source_size, source_offset));
  require_within_limit(offset, length);
  const bool congruent = source_offset % kPageBytes == offset % kPageBytes;
  for (uint64_t done = 0; done < length;) {
    const uint64_t rest = length - done;
    const uint64_t to_boundary = offset_of(page_from(offset + done)) - (offset + done);
    uint64_t step = congruent ? std::min(rest, to_boundary) : rest;
    bool shared = false;
    if (step == 0) {
      step = rest < kPageBytes ? rest : std::min(kShareStepBytes, offset_of(page_at(rest)));
      shared = share_step(source, source_offset + done, id, offset + done, step, times);
    }
    if (!shared) copy_content(source, source_offset + done, id, offset + done, step, times);
    done += step;
  }
  return length;
}

void FileEditor::copy_content(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                              uint64_t length, Times times) {
  for (uint64_t done = 0; done < length; done += kWriteStepBytes) {
    Bytes bytes(std::min<uint64_t>(kWriteStepBytes, length - done));
    reader_.read(source, source_offset + done, bytes);
    write(id, offset + done, bytes, times);
  }
}

// Both offsets are aligned. A last, partial page can be shared only if both files end with it.
bool FileEditor::share_step(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                            uint64_t length, Times times) {
  const auto claim = admission_.claim(kShareClaimBytes);
  const FileLocks::Held lock(locks_, id, source.is_live() ? source.inode : id);
  if (source.is_live())
    flusher_.drain(source.inode, {page_at(source_offset), page_from(source_offset + length)});
  return map_.believing_holes(
      [&] { return share_pages(source, source_offset, id, offset, length, times); });
}

bool FileEditor::share_pages(FileId source, uint64_t source_offset, InodeId id, uint64_t offset,
                             uint64_t length, Times times) {
  const PageRange from{page_at(source_offset), page_from(source_offset + length)};
  const PageRange to{page_at(offset), page_from(offset + length)};
  Edit edit = admission_.edit();
  TreeView source_tree(edit.transaction(), source.snapshot);
  const Inode source_inode = source_tree.inode(source.inode);
  Inode inode = edit.tree().inode(id);
  if (length % kPageBytes != 0 &&
      (source_inode.size > source_offset + length || inode.size > offset + length)) {
    return false;
  }
  const std::vector<PageRef> pages = map_.pages(source_tree, source, from);
  for (ChunkIndex index = chunk_of(to.first); first_page_of(index) < to.end;
       index = advance(index)) {
    set_pages(edit, id, inode, index, to,
              [&](PageIndex page) { return pages[number(page) - number(to.first)]; });
  }
  if (offset == 0 && source_offset == 0) inode.guessed_type = source_inode.guessed_type;
  inode.size = std::max(inode.size, offset + length);
  stamp(inode, times);
  edit.put_inode(id, inode);
  edit.commit();
  buffer_.erase(id, to.first, to.end);
  return true;
}

}  // namespace dictfs::store
