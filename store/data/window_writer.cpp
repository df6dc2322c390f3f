#include "store/data/window_writer.h"

#include <algorithm>
#include <cerrno>
#include <unordered_map>

#include "store/data/dedup_index.h"

namespace dictfs::store {

struct WindowWriter::Item {
  const BufferedPage* page;
  ByteView content;  // Empty for a page of zeros, which becomes a hole.
  uint64_t hash = 0;
  const Item* twin = nullptr;  // An earlier item of the window with the same content.
  PageRef stored;

  bool needs_record() const { return !content.empty() && twin == nullptr && stored.is_hole(); }
};

struct WindowWriter::Window {
  std::vector<Item> items;
  std::vector<Item*> sharing;  // The items that need no record of their own.
  std::vector<codecs::PageGroup> groups;
  std::vector<std::vector<Item*>> group_items;
  std::shared_ptr<const codecs::WindowPlan> plan;
};

WindowWriter::WindowWriter(const EditTarget& target, WriteBuffer& buffer,
                           DictionaryDirectory& dictionaries, SegmentLog& log, PageLoader& loader,
                           WorkerPool& workers, const StoreOptions& options)
    : target_(target),
      buffer_(buffer),
      dictionaries_(dictionaries),
      log_(log),
      loader_(loader),
      workers_(workers),
      options_(options),
      next_run_(number(MetadataReader(target.metadata).superblock().next_run)) {}

std::vector<BufferedPage> WindowWriter::take(size_t max_pages) {
  const Transaction lock(target_.metadata);
  return buffer_.take(max_pages);
}

void WindowWriter::write(const std::vector<BufferedPage>& pages, Pace pace,
                         const std::function<void()>& on_progress) {
  try {
    Window window;
    window.items.reserve(pages.size());
    for (const BufferedPage& page : pages) {
      window.items.push_back({&page, without_trailing_zeros(*page.bytes)});
    }
    if (options_.dedup) sort_out(window);
    form_groups(window);
    if (!window.groups.empty()) {
      const std::lock_guard lock(plan_mutex_);
      window.plan = dictionaries_.compressor().plan(window.groups);
    }

    const std::vector<size_t> bounds = batch_bounds(window.groups);
    const auto write_one = [&](size_t batch) {
      write_batch(window, bounds[batch], bounds[batch + 1]);
      on_progress();
    };
    workers_.for_each(bounds.size() - 1, write_one, pace);
    share_pages(window);
  } catch (...) {
    const Transaction lock(target_.metadata);
    for (const BufferedPage& page : pages) buffer_.put_back(page);
    throw;
  }
}

void WindowWriter::sort_out(Window& window) {
  std::vector<Item>& items = window.items;
  std::unordered_map<uint64_t, const Item*> first_with_hash;
  for (Item& item : items) {
    if (item.content.empty()) continue;
    item.hash = dedup_hash(*item.page->bytes, target_.metadata.store_id());
    const auto [earlier, is_first] = first_with_hash.try_emplace(item.hash, &item);
    if (!is_first && *earlier->second->page->bytes == *item.page->bytes)
      item.twin = earlier->second;
  }
  workers_.for_each(divide_up(items.size(), kBatchPages), [&](size_t batch) {
    const auto rest = std::span(items).subspan(batch * kBatchPages);
    find_stored_twins(rest.first(std::min(kBatchPages, rest.size())));
  });
}

void WindowWriter::find_stored_twins(std::span<Item> items) {
  std::vector<std::pair<Item*, PageLocation>> candidates;
  {
    MetadataReader reader(target_.metadata);
    PageLocator locator(reader);
    for (Item& item : items) {
      if (!item.needs_record()) continue;
      for (const PageRef page : find_dedup_candidates(reader, item.hash)) {
        if (const auto location = locator.find(page)) candidates.emplace_back(&item, *location);
      }
    }
  }
  Page content;
  for (const auto& [item, location] : candidates) {
    try {
      loader_.load({&location, 1}, content);
    } catch (const Error&) {
      continue;  // Moved or damaged. A record of its own is always right.
    }
    if (content == *item->page->bytes) item->stored = location.page;
  }
}

void WindowWriter::form_groups(Window& window) {
  for (Item& item : window.items) {
    if (!item.needs_record()) {
      window.sharing.push_back(&item);
      continue;
    }
    const uint64_t file = number(item.page->inode);
    if (window.groups.empty() || window.groups.back().file != file ||
        window.groups.back().pages.size() == kRunSlots) {
      window.groups.push_back({.file = file, .first_page = number(item.page->index)});
      window.group_items.emplace_back();
    }
    window.groups.back().pages.push_back(item.content);
    window.group_items.back().push_back(&item);
  }
  for (codecs::PageGroup& group : window.groups) {
    MetadataReader reader(target_.metadata);
    TreeView tree(reader);
    const auto inode = tree.find_inode(InodeId{group.file});
    // The pages of a file that has just been deleted will be thrown away.
    group.policy = inode ? policy_of(tree, *inode, options_.mode)
                         : codecs::Policy{.mode = codecs::Mode::off, .learn = false};
  }
}

RunId WindowWriter::take_run_id() {
  const uint64_t id = next_run_++;
  if (id >= kRunLimit) throw Error::refused(ENOSPC, "the store has no run numbers left");
  return RunId{id};
}

void WindowWriter::write_batch(Window& window, size_t first_group, size_t end_group) {
  codecs::Compressor& compressor = dictionaries_.compressor();
  RunBatch batch(target_.metadata.store_id(), dictionaries_);
  std::vector<Item*> items;
  for (size_t group = first_group; group < end_group; ++group) {
    const codecs::EncodedGroup encoded = compressor.encode(*window.plan, window.groups, group);
    const RunId run = take_run_id();
    batch.begin_run(run, Run::effort_of(window.groups[group].policy.mode, false));
    ByteReader payloads(encoded.payloads);
    for (size_t slot = 0; slot < encoded.pages.size(); ++slot) {
      Item* item = items.emplace_back(window.group_items[group][slot]);
      const codecs::EncodedPage& page = encoded.pages[slot];
      batch.add_encoded(page, payloads.bytes(page.payload_bytes), item->content.size());
      item->stored = PageRef(run, slot);
    }
  }
  batch.write(log_);

  Edit edit(target_);
  batch.enter_as_new(edit.ledger());
  install(edit, items);
  if (!options_.dedup) return;
  for (const Item* item : items) add_dedup_entry(edit.transaction(), {item->hash, item->stored});
  edit.commit();
}

void WindowWriter::share_pages(Window& window) {
  for (std::span<Item*> rest = window.sharing; !rest.empty();) {
    const auto step = rest.first(std::min(kBatchPages, rest.size()));
    rest = rest.subspan(step.size());
    Edit edit(target_);
    PageLocator locator(edit.transaction());
    std::vector<Item*> ready;
    for (Item* item : step) {
      if (item->twin != nullptr) item->stored = item->twin->stored;
      if (locator.find(item->stored)) {
        ready.push_back(item);
      } else {
        buffer_.put_back(*item->page);  // Its twin has died meanwhile.
      }
    }
    install(edit, ready);
  }
}

void WindowWriter::install(Edit& edit, std::span<Item* const> items) {
  std::vector<const Item*> current;
  std::ranges::copy_if(items, std::back_inserter(current),
                       [&](const Item* item) { return buffer_.is_current(*item->page); });
  for (auto next = current.begin(); next != current.end();) {
    const InodeId id = (*next)->page->inode;
    const auto in_file = [&] { return next != current.end() && (*next)->page->inode == id; };
    Inode inode = edit.tree().inode(id);
    while (in_file()) {
      const ChunkIndex index = chunk_of((*next)->page->index);
      Chunk chunk = edit.tree().chunk(id, index);
      for (; in_file() && chunk_of((*next)->page->index) == index; ++next) {
        chunk.set(place_in_chunk((*next)->page->index), (*next)->stored);
      }
      edit.put_chunk(id, inode, index, chunk);
    }
    edit.put_inode(id, inode);
  }
  edit.commit();
  for (const Item* item : current) buffer_.remove(*item->page);
}

}  // namespace dictfs::store
