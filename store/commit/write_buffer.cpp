#include "store/commit/write_buffer.h"

#include <algorithm>

#include "base/error.h"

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

bool WriteBuffer::has_older_than(uint64_t arrival) const {
  return has_waiting_older_than(arrival) || (!taken_.empty() && *taken_.begin() < arrival);
}

bool WriteBuffer::has_waiting_older_than(uint64_t arrival) const {
  return !waiting_.empty() && waiting_.begin()->first < arrival;
}

void require_not_parked(const WriteBuffer& buffer, InodeId inode) {
  if (!buffer.has_parked(inode)) return;
  throw Error::corruption("the file's metadata is damaged; run \"dictfs fsck --repair\"");
}

bool WriteBuffer::has_parked(InodeId inode) const {
  const auto first = parked_.lower_bound({inode, PageIndex{0}});
  return first != parked_.end() && first->inode == inode;
}

std::vector<BufferedPage> WriteBuffer::all_pages() const {
  std::vector<BufferedPage> all;
  for (const auto& [inode, pages] : files_) {
    for (const auto& [index, slot] : pages) all.push_back({inode, index, slot.bytes});
  }
  return all;
}

void WriteBuffer::enter_state(PagePlace place, Slot& slot, State state) {
  slot.state = state;
  if (state == State::waiting) waiting_.emplace_hint(waiting_.end(), slot.arrival, place);
  if (state == State::taken) taken_.insert(taken_.end(), slot.arrival);
  if (state == State::parked) parked_.insert(place);
}

void WriteBuffer::leave_state(PagePlace place, const Slot& slot) {
  if (slot.state == State::waiting) waiting_.erase(slot.arrival);
  if (slot.state == State::taken) taken_.erase(slot.arrival);
  if (slot.state == State::parked) parked_.erase(place);
}

void WriteBuffer::recount() {
  page_count_ = waiting_.size() + taken_.size();
  waiting_count_ = waiting_.size();
  unjournaled_bytes_ = unjournaled_.size() * kPageBytes +
                       (unjournaled_.size() + dropped_.size()) * kJournalPageOverheadBytes;
}

void WriteBuffer::put(BufferedPage page) {
  FilePages& pages = files_[page.inode];
  Slot& slot = pages.try_emplace(pages.end(), page.index)->second;
  if (!slot.bytes || slot.state != State::waiting) {
    if (slot.bytes) leave_state(page.place(), slot);
    slot.arrival = next_arrival_++;
    enter_state(page.place(), slot, State::waiting);
  }
  unjournaled_.insert(unjournaled_.end(), page.place());
  slot.bytes = std::move(page.bytes);
  recount();
}

void WriteBuffer::erase(InodeId inode, PageIndex first, PageIndex end) {
  const auto file = files_.find(inode);
  if (file == files_.end()) return;
  FilePages& pages = file->second;
  for (auto page = pages.lower_bound(first); page != pages.end() && page->first < end;) {
    const PagePlace place{inode, page->first};
    leave_state(place, page->second);
    unjournaled_.erase(place);
    if (page->second.journal_position) dropped_.push_back(place);
    page = pages.erase(page);
  }
  if (pages.empty()) files_.erase(file);
  recount();
}

std::vector<BufferedPage> WriteBuffer::take(size_t max_pages) {
  std::vector<BufferedPage> taken;
  taken.reserve(std::min(max_pages, waiting_.size()));
  while (taken.size() < max_pages && !waiting_.empty()) {
    const PagePlace place = waiting_.extract(waiting_.begin()).mapped();
    Slot& slot = files_.at(place.inode).at(place.index);
    enter_state(place, slot, State::taken);
    taken.push_back({place.inode, place.index, slot.bytes});
  }
  recount();
  if (!std::ranges::is_sorted(taken, {}, &BufferedPage::place))
    std::ranges::sort(taken, {}, &BufferedPage::place);
  return taken;
}

std::vector<BufferedPage> WriteBuffer::take(InodeId inode, PageIndex first, PageIndex end,
                                            size_t max_pages) {
  std::vector<BufferedPage> taken;
  const auto file = files_.find(inode);
  if (file == files_.end()) return taken;
  for (auto page = file->second.lower_bound(first);
       page != file->second.end() && page->first < end && taken.size() < max_pages; ++page) {
    if (page->second.state != State::waiting) continue;
    waiting_.erase(page->second.arrival);
    enter_state({inode, page->first}, page->second, State::taken);
    taken.push_back({inode, page->first, page->second.bytes});
  }
  recount();
  return taken;
}

WriteBuffer::Slot* WriteBuffer::current_slot(const BufferedPage& page) {
  return is_current(page) ? &files_.at(page.inode).at(page.index) : nullptr;
}

void WriteBuffer::remove(const BufferedPage& page) {
  if (is_current(page)) erase(page.inode, page.index, advance(page.index));
}

void WriteBuffer::put_back(const BufferedPage& page) {
  Slot* slot = current_slot(page);
  if (slot == nullptr || slot->state != State::taken) return;
  leave_state(page.place(), *slot);
  enter_state(page.place(), *slot, State::waiting);
  recount();
}

void WriteBuffer::park(const BufferedPage& page) {
  Slot* slot = current_slot(page);
  if (slot == nullptr) return;
  leave_state(page.place(), *slot);
  enter_state(page.place(), *slot, State::parked);
  recount();
}

void WriteBuffer::cut(uint64_t journal_position, FunctionRef<void(const BufferedPage&)> take) {
  for (const auto& [inode, index] : dropped_) take({inode, index, nullptr});
  for (const auto& [inode, index] : unjournaled_) {
    Slot& slot = files_.at(inode).at(index);
    slot.journal_position = journal_position;
    take({inode, index, slot.bytes});
  }
  dropped_.clear();
  unjournaled_.clear();
  recount();
}

void WriteBuffer::restore(BufferedPage page, uint64_t journal_position) {
  const PagePlace place = page.place();
  put(std::move(page));
  files_.at(place.inode).at(place.index).journal_position = journal_position;
  unjournaled_.erase(place);
  recount();
}

std::optional<uint64_t> WriteBuffer::oldest_journal_position() const {
  std::optional<uint64_t> oldest;
  for (const auto& [inode, pages] : files_) {
    for (const auto& [index, slot] : pages) {
      if (!oldest || slot.journal_position < oldest) oldest = slot.journal_position;
    }
  }
  return oldest;
}

void WriteBuffer::renew_parked() {
  unjournaled_.insert(parked_.begin(), parked_.end());
  recount();
}

}  // namespace dictfs::store
