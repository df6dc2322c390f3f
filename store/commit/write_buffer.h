#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "base/bytes.h"
#include "base/function_ref.h"
#include "store/common/ids.h"
#include "store/common/page.h"

namespace dictfs::store {

// A buffered page never changes; a write replaces it.
using PagePtr = std::shared_ptr<const Page>;

struct PagePlace {
  InodeId inode;
  PageIndex index;

  auto operator<=>(const PagePlace&) const = default;
};

struct BufferedPage {
  InodeId inode;
  PageIndex index;
  PagePtr bytes;

  PagePlace place() const { return {inode, index}; }
};

// The most that the journal adds to a page.
inline constexpr size_t kJournalPageOverheadBytes = 24;

// Pages that were written and are not compressed yet. They hide the block map's, and are as much a
// part of the store's state as its rows: the journal holds them until they have left.
//
// The metadata lock guards it, so that a page moves from here to the block map in one step. Only
// the first four calls may be made without it.
class WriteBuffer {
 public:
  // Without the parked ones.
  size_t page_count() const { return page_count_; }
  // Pages that nobody has taken.
  size_t waiting_count() const { return waiting_count_; }
  // The most that the next cut() takes in the journal.
  uint64_t unjournaled_bytes() const { return unjournaled_bytes_; }
  // Pages are numbered as they arrive. This is the next one's number.
  uint64_t next_arrival() const { return next_arrival_; }

  bool is_empty() const { return files_.empty(); }
  // Null if absent.
  PagePtr find(InodeId inode, PageIndex index) const;
  std::optional<PageIndex> first_from(InodeId inode, PageIndex from) const;
  size_t page_count(InodeId inode) const;
  // Whether a page that arrived before `arrival` is still here, and not parked.
  bool has_older_than(uint64_t arrival) const;
  bool has_waiting_older_than(uint64_t arrival) const;
  // In file order.
  std::vector<BufferedPage> all_pages() const;

  void put(BufferedPage page);
  void erase(InodeId inode, PageIndex first, PageIndex end);

  // Take waiting pages for encoding, and return them in file order: those that have waited longest,
  // or those of a range. They stay readable.
  std::vector<BufferedPage> take(size_t max_pages);
  std::vector<BufferedPage> take(InodeId inode, PageIndex first, PageIndex end, size_t max_pages);
  // False if a taken page has been replaced or erased since.
  bool is_current(const BufferedPage& page) const {
    return find(page.inode, page.index) == page.bytes;
  }
  // These end a taking, and do nothing unless the page is current. A parked page is one whose file
  // has damaged rows: it stays until it is erased, and nobody takes it again.
  void remove(const BufferedPage& page);
  void put_back(const BufferedPage& page);
  void park(const BufferedPage& page);
  bool has_parked(InodeId inode) const;

  // What has changed since the last cut, for a frame that starts at or after `journal_position`.
  // A page without bytes has left the buffer.
  // `take` sees them while unjournaled_bytes() still counts them.
  void cut(uint64_t journal_position, FunctionRef<void(const BufferedPage&)> take);
  // Puts in a page that the journal holds at that position.
  void restore(BufferedPage page, uint64_t journal_position);
  // The oldest frame that a page still needs. Call it straight after a cut.
  std::optional<uint64_t> oldest_journal_position() const;
  // Has the next cut take the parked pages again, so that old frames are not needed for ever.
  void renew_parked();

 private:
  enum class State : uint8_t { waiting, taken, parked };
  struct Slot {
    PagePtr bytes;
    uint64_t arrival = 0;
    std::optional<uint64_t> journal_position;  // Of this page or one that it has replaced.
    State state = State::waiting;
  };
  using FilePages = std::map<PageIndex, Slot>;

  Slot* current_slot(const BufferedPage& page);
  void enter_state(PagePlace place, Slot& slot, State state);
  void leave_state(PagePlace place, const Slot& slot);
  void recount();

  std::map<InodeId, FilePages> files_;     // None is empty.
  std::map<uint64_t, PagePlace> waiting_;  // By arrival.
  std::set<uint64_t> taken_;               // Arrivals.
  std::set<PagePlace> parked_;
  std::set<PagePlace> unjournaled_;
  std::vector<PagePlace> dropped_;  // Gone since the last cut, and in the journal.
  std::atomic<uint64_t> next_arrival_ = 0;
  std::atomic<size_t> page_count_ = 0;
  std::atomic<size_t> waiting_count_ = 0;
  std::atomic<uint64_t> unjournaled_bytes_ = 0;
};

// Throws a corruption error if the file has parked pages.
void require_not_parked(const WriteBuffer& buffer, InodeId inode);

}  // namespace dictfs::store
