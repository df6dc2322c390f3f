#include "store/data/window_writer.h"

#include <algorithm>
#include <cerrno>
#include <unordered_map>

#include "base/log.h"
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

struct WindowWriter::Batch {
  std::optional<RunBatch> runs;  // Set once they have been appended.
  std::vector<Item*> items;
};

struct WindowWriter::Window {
  std::vector<BufferedPage> pages;
  std::vector<Item> items;
  std::vector<Item*> sharing;  // The items that need no record of their own.
  std::vector<codecs::PageGroup> groups;
  std::vector<std::vector<Item*>> group_items;
  std::shared_ptr<const codecs::WindowPlan> plan;
  std::vector<Batch> batches;
  std::exception_ptr error;
};

namespace {

// Calls visit(part) for each stretch of neighbours that have the same key.
template <typename Value, typename KeyOf, typename Visit>
void for_each_stretch(std::span<Value> values, const KeyOf& key_of, const Visit& visit) {
  while (!values.empty()) {
    const auto end = std::ranges::find_if(
        values, [&](Value& value) { return key_of(value) != key_of(values[0]); });
    visit(values.first(end - values.begin()));
    values = values.subspan(end - values.begin());
  }
}

constexpr auto kFileOf = [](const auto* item) { return item->page->inode; };
constexpr auto kChunkOf = [](const auto* item) {
  return std::pair(item->page->inode, chunk_of(item->page->index));
};

// Runs `work`, and returns the corruption error that ended it, if any.
std::optional<Error> damage_in(FunctionRef<void()> work) {
  try {
    work();
    return std::nullopt;
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    return error;
  }
}

}  // namespace

WindowWriter::WindowWriter(const Parts& parts)
    : parts_(parts), next_run_(number(MetadataReader(parts.metadata).superblock().next_run)) {}

std::shared_ptr<WindowWriter::Window> WindowWriter::encode(std::vector<BufferedPage> pages,
                                                           Pace pace) {
  auto window = std::make_shared<Window>(Window{std::move(pages)});
  try {
    // The reserve is for compaction, also where that has left room in the head.
    if (!parts_.admission.hold_reserve()) throw full_disk_error();
    window->items.reserve(window->pages.size());
    for (const BufferedPage& page : window->pages)
      window->items.push_back({&page, without_trailing_zeros(*page.bytes)});
    if (parts_.options.dedup) sort_out(*window);
    form_groups(*window);
    if (!window->groups.empty()) {
      const Lock lock(plan_mutex_);
      window->plan = parts_.dictionaries.compressor().plan(window->groups);
    }
    const std::vector<size_t> bounds = batch_bounds(window->groups);
    window->batches.resize(bounds.size() - 1);
    const auto write_one = [&](size_t batch) {
      write_batch(*window, bounds[batch], bounds[batch + 1], window->batches[batch]);
    };
    parts_.workers.for_each(window->batches.size(), write_one, pace);
  } catch (...) {
    window->error = std::current_exception();
  }
  return window;
}

void WindowWriter::install(Window& window) {
  try {
    parts_.log.sync();
    for (const Batch& batch : window.batches) install_batch(batch);
    if (!window.error) share_pages(window);
  } catch (...) {
    window.error = std::current_exception();
  }
  window.batches.clear();
  if (!window.error) return;
  const Transaction lock(parts_.metadata);
  for (const BufferedPage& page : window.pages) parts_.buffer.put_back(page);
  std::rethrow_exception(window.error);
}

void WindowWriter::sort_out(Window& window) {
  std::vector<Item>& items = window.items;
  std::unordered_map<uint64_t, const Item*> first_with_hash;
  for (Item& item : items) {
    if (item.content.empty()) continue;
    item.hash = dedup_hash(*item.page->bytes, parts_.metadata.store_id());
    const auto [earlier, is_first] = first_with_hash.try_emplace(item.hash, &item);
    if (!is_first && *earlier->second->page->bytes == *item.page->bytes)
      item.twin = earlier->second;
  }
  parts_.workers.for_each(divide_up(items.size(), kBatchPages), [&](size_t batch) {
    const auto rest = std::span(items).subspan(batch * kBatchPages);
    find_stored_twins(rest.first(std::min(kBatchPages, rest.size())));
  });
}

void WindowWriter::find_stored_twins(std::span<Item> items) {
  std::vector<std::pair<Item*, PageLocation>> candidates;
  damage_in([&] {
    MetadataReader reader(parts_.metadata);
    PageLocator locator(reader);
    for (Item& item : items) {
      if (!item.needs_record()) continue;
      for (const PageRef page : find_dedup_candidates(reader, item.hash)) {
        if (const auto location = locator.find(page)) candidates.emplace_back(&item, *location);
      }
    }
  });
  Page content;
  for (const auto& [item, location] : candidates) {
    try {
      parts_.loader.load({&location, 1}, content);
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
  for (codecs::PageGroup& group : window.groups) group.policy = policy_for(InodeId{group.file});
}

codecs::Policy WindowWriter::policy_for(InodeId id) {
  // A file that has just been deleted needs its pages only if a snapshot is owed them.
  codecs::Policy policy{.mode = codecs::Mode::off, .learn = false};
  damage_in([&] {
    MetadataReader reader(parts_.metadata);
    TreeView tree(reader);
    if (const auto inode = tree.find_inode(id)) {
      policy = policy_of(tree, *inode, parts_.options.mode);
    } else if (reader.superblock().snapshot_unfinished) {
      policy.mode = parts_.options.mode;
    }
  });
  return policy;
}

RunId WindowWriter::take_run_id() {
  const uint64_t id = next_run_++;
  if (id >= kRunLimit) throw Error::refused(ENOSPC, "the store has no run numbers left");
  return RunId{id};
}

void WindowWriter::write_batch(Window& window, size_t first_group, size_t end_group,
                               Batch& written) {
  codecs::Compressor& compressor = parts_.dictionaries.compressor();
  RunBatch batch(parts_.metadata.store_id(), parts_.dictionaries);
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
  batch.write(parts_.log, Purpose::growth);
  written.items = std::move(items);
  written.runs.emplace(std::move(batch));
}

void WindowWriter::install_batch(const Batch& batch) {
  if (!batch.runs) return;
  enter_sound_files(batch.items, [&](Edit& edit, std::span<Item* const> items) {
    batch.runs->enter_as_new(edit.ledger());
    return std::vector(items.begin(), items.end());
  });
  if (!parts_.options.dedup) return;
  damage_in([&] {
    Edit edit = parts_.admission.edit();
    for (const Item* item : batch.items)
      add_dedup_entry(edit.transaction(), {item->hash, item->stored});
    edit.commit();
  });
}

void WindowWriter::share_pages(Window& window) {
  for (std::span<Item*> rest = window.sharing; !rest.empty();) {
    const auto step = rest.first(std::min(kBatchPages, rest.size()));
    rest = rest.subspan(step.size());
    enter_sound_files(step, [&](Edit& edit, std::span<Item* const> items) {
      PageLocator locator(edit.transaction());
      std::vector<Item*> ready;
      for (Item* item : items) {
        if (item->twin != nullptr) item->stored = item->twin->stored;
        if (locator.find(item->stored)) {
          ready.push_back(item);
        } else {
          parts_.buffer.put_back(*item->page);  // Its twin has died meanwhile.
        }
      }
      return ready;
    });
  }
}

void WindowWriter::enter_sound_files(std::span<Item* const> items, const Prepare& prepare) {
  const auto enter = [&](std::span<Item* const> some) {
    Edit edit = parts_.admission.edit();
    const std::vector<Item*> ready = prepare(edit, some);
    map_pages(edit, ready);
    parts_.admission.confirm(edit);
    edit.commit();
    for (const Item* item : ready) {
      parts_.buffer.remove(*item->page);
      parts_.owed.remove(*item->page);
    }
  };
  if (!damage_in([&] { enter(items); })) return;
  const auto park = [&](std::span<Item* const> some, const Error& damage) {
    log_error(
        "cannot store what was written to inode {}: {}; it stays in the journal until \"dictfs "
        "fsck --repair\" has run",
        number(kFileOf(some[0])), damage.what());
    const Transaction lock(parts_.metadata);
    for (const Item* item : some) parts_.buffer.park(*item->page);
  };
  std::vector<Item*> sound;
  for_each_stretch(items, kFileOf, [&](std::span<Item* const> file) {
    const auto damage = damage_in([&] {
      Edit trial = parts_.admission.edit();
      map_pages(trial, prepare(trial, file));
      trial.ledger().settle();
    });
    if (damage) return park(file, *damage);
    sound.insert(sound.end(), file.begin(), file.end());
  });
  if (sound.empty()) return;
  if (const auto damage = damage_in([&] { enter(sound); })) park(sound, *damage);
}

void WindowWriter::map_pages(Edit& edit, std::span<Item* const> items) {
  std::vector<const Item*> current;
  std::vector<const Item*> owed;
  for (const Item* item : items) {
    if (parts_.buffer.is_current(*item->page)) current.push_back(item);
    if (parts_.owed.contains(*item->page)) owed.push_back(item);
  }
  const auto set_pages = [](Chunk& chunk, std::span<const Item*> some) {
    for (const Item* item : some) chunk.set(place_in_chunk(item->page->index), item->stored);
  };
  for_each_stretch(std::span(current), kFileOf, [&](std::span<const Item*> file) {
    const InodeId id = kFileOf(file[0]);
    Inode inode = edit.tree().inode(id);
    for_each_stretch(file, kChunkOf, [&](std::span<const Item*> some) {
      const ChunkIndex index = kChunkOf(some[0]).second;
      Chunk chunk = edit.tree().chunk(id, index);
      set_pages(chunk, some);
      edit.put_chunk(id, inode, index, chunk);
    });
    edit.put_inode(id, inode);
  });
  for_each_stretch(std::span(owed), kChunkOf, [&](std::span<const Item*> some) {
    const auto [id, index] = kChunkOf(some[0]);
    edit.change_latest_snapshot(parts_.owed.earlier(), id, index,
                                [&](Chunk& chunk) { set_pages(chunk, some); });
  });
}

}  // namespace dictfs::store
