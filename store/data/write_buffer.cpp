#include "store/data/write_buffer.h"

#include <algorithm>
#include <tuple>

namespace dictfs::store {

PagePtr WriteBuffer::find(InodeId inode, PageIndex index) const {
  const auto file = files_.find(inode);
  if (file == files_.end()) return nullptr;
  const auto page = file->second.find(index);
  return page == file->second.end() ? nullptr : page->second.bytes;
}

std::optional<PageIndex> WriteBuffer::first_from(InodeId inode, PageIndex from) const {
  const auto file = files_.find(inode);
  if (file == files_.end()) return std::nullopt;
  const auto page = file->second.lower_bound(from);
  return page == file->second.end() ? std::nullopt : std::optional(page->first);
}

size_t WriteBuffer::page_count(InodeId inode) const {
  const auto file = files_.find(inode);
  return file == files_.end() ? 0 : file->second.size();
}

void WriteBuffer::put(BufferedPage page) {
  FilePages& pages = files_[page.inode];
  Slot& slot = pages.try_emplace(pages.end(), page.index)->second;
  if (!slot.bytes) ++page_count_;
  if (!slot.bytes || slot.taken) ++waiting_count_;
  slot = {std::move(page.bytes), false};
}

void WriteBuffer::erase(InodeId inode, PageIndex first, PageIndex end) {
  const auto file = files_.find(inode);
  if (file == files_.end()) return;
  FilePages& pages = file->second;
  for (auto page = pages.lower_bound(first); page != pages.end() && page->first < end;) {
    --page_count_;
    if (!page->second.taken) --waiting_count_;
    page = pages.erase(page);
  }
  if (pages.empty()) files_.erase(file);
}

std::vector<BufferedPage> WriteBuffer::take(size_t max_pages) {
  std::vector<BufferedPage> taken;
  const size_t wanted = std::min<size_t>(max_pages, waiting_count_);
  taken.reserve(wanted);
  auto file = files_.lower_bound(next_inode_);
  for (bool resuming = true; taken.size() < wanted; ++file, resuming = false) {
    if (file == files_.end()) file = files_.begin();
    FilePages& pages = file->second;
    auto page =
        resuming && file->first == next_inode_ ? pages.lower_bound(next_index_) : pages.begin();
    for (; page != pages.end() && taken.size() < wanted; ++page) {
      if (page->second.taken) continue;
      page->second.taken = true;
      taken.push_back({file->first, page->first, page->second.bytes});
    }
  }
  if (taken.empty()) return taken;
  waiting_count_ -= taken.size();
  next_inode_ = taken.back().inode;
  next_index_ = taken.back().index;
  const auto place = [](const BufferedPage& page) { return std::tuple(page.inode, page.index); };
  std::rotate(taken.begin(), std::ranges::is_sorted_until(taken, {}, place), taken.end());
  return taken;
}

void WriteBuffer::remove(const BufferedPage& page) {
  if (is_current(page)) erase(page.inode, page.index, advance(page.index));
}

void WriteBuffer::put_back(const BufferedPage& page) {
  if (is_current(page)) put(page);
}

}  // namespace dictfs::store
