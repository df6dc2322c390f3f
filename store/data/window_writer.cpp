#include "store/data/window_writer.h"

#include <algorithm>

#include "base/log.h"

namespace dictfs::store {

struct WindowWriter::Window {
  struct Batch {
    std::optional<RunBatch> runs;  // Set once they have been appended.
    std::vector<NewPage*> pages;
  };

  std::vector<BufferedPage> buffered;
  EncodedWindow encoded;  // With a page for each of those.
  std::vector<Batch> batches;
  std::exception_ptr error;

  const BufferedPage& source_of(const NewPage* page) const {
    return buffered[page - encoded.pages.data()];
  }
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

constexpr auto kFileOf = [](const NewPage* page) { return page->inode; };
constexpr auto kChunkOf = [](const NewPage* page) {
  return std::pair(page->inode, chunk_of(page->index));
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

std::shared_ptr<WindowWriter::Window> WindowWriter::encode(std::vector<BufferedPage> pages,
                                                           Pace pace, bool may_wait) {
  auto window = std::make_shared<Window>();
  window->buffered = std::move(pages);
  EncodedWindow& encoded = window->encoded;
  encoded.may_wait = may_wait;
  try {
    // The reserve is for compaction, also where that has left room in the head.
    if (!parts_.admission.hold_reserve()) throw full_disk_error();
    encoded.pages.reserve(window->buffered.size());
    for (const BufferedPage& page : window->buffered)
      encoded.pages.push_back({page.inode, page.index, page.bytes.get()});
    parts_.encoder.prepare(encoded, pace);
    const std::vector<size_t> bounds = batch_bounds(encoded.runs);
    window->batches.resize(bounds.size() - 1);
    const auto write_one = [&](size_t index) {
      RunBatch runs(parts_.metadata.store_id(), parts_.dictionaries);
      window->batches[index].pages =
          parts_.encoder.encode(encoded, bounds[index], bounds[index + 1], runs);
      runs.write(parts_.log, Purpose::growth);
      window->batches[index].runs.emplace(std::move(runs));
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
    for (const Window::Batch& batch : window.batches) {
      if (batch.runs) enter_sound_files(window, &*batch.runs, batch.pages);
    }
    for (Pages rest = window.encoded.sharing; !window.error && !rest.empty();) {
      const Pages step = rest.first(std::min(kBatchPages, rest.size()));
      rest = rest.subspan(step.size());
      enter_sound_files(window, nullptr, step);
    }
  } catch (...) {
    window.error = std::current_exception();
  }
  window.batches.clear();
  window.encoded.pending.reset();
  if (!window.error) return;
  const Transaction lock(parts_.metadata);
  for (const BufferedPage& page : window.buffered) parts_.buffer.put_back(page);
  std::rethrow_exception(window.error);
}

std::vector<NewPage*> WindowWriter::enter(Edit& edit, Window& window, const RunBatch* runs,
                                          Pages pages) {
  if (runs != nullptr) runs->enter_as_new(edit.ledger());
  std::vector<NewPage*> ready;
  std::ranges::copy_if(pages, std::back_inserter(ready), [&](const NewPage* page) {
    return WindowEncoder::can_install(edit.ledger(), *page);
  });
  map_pages(edit, window, ready);
  return ready;
}

void WindowWriter::enter_sound_files(Window& window, const RunBatch* runs, Pages pages) {
  const auto commit = [&](Pages some) {
    std::vector<NewPage*> ready;
    const auto settle_buffer = [&](Edit& edit) {
      for (const NewPage* page : ready) {
        parts_.buffer.remove(window.source_of(page));
        parts_.owed.remove(window.source_of(page));
      }
      // The others have lost a base or a copy meanwhile.
      for (const NewPage* page : some.first(ready.size() < some.size() ? some.size() : 0))
        parts_.buffer.put_back(window.source_of(page));
      if (runs == nullptr) return;
      damage_in([&] {
        parts_.encoder.index_for_dedup(edit.transaction(), ready);
        edit.commit();
      });
    };
    parts_.admission.commit_large([&](Edit& edit) { ready = enter(edit, window, runs, some); },
                                  settle_buffer);
  };
  if (!damage_in([&] { commit(pages); })) return;
  const auto park = [&](Pages some, const Error& damage) {
    log_error(
        "cannot store what was written to inode {}: {}; it stays in the journal until \"dictfs "
        "fsck --repair\" has run",
        number(kFileOf(some[0])), damage.what());
    const Transaction lock(parts_.metadata);
    for (const NewPage* page : some) parts_.buffer.park(window.source_of(page));
  };
  std::vector<NewPage*> sound;
  for_each_stretch(pages, kFileOf, [&](Pages file) {
    const auto damage = damage_in([&] {
      Edit trial = parts_.admission.edit();
      enter(trial, window, runs, file);
      trial.ledger().settle();
    });
    if (damage) return park(file, *damage);
    sound.insert(sound.end(), file.begin(), file.end());
  });
  if (sound.empty()) return;
  if (const auto damage = damage_in([&] { commit(sound); })) park(sound, *damage);
}

void WindowWriter::map_pages(Edit& edit, const Window& window, Pages pages) {
  std::vector<NewPage*> current;
  std::vector<NewPage*> owed;
  for (NewPage* page : pages) {
    if (parts_.buffer.is_current(window.source_of(page))) current.push_back(page);
    if (parts_.owed.contains(window.source_of(page))) owed.push_back(page);
  }
  const auto set_pages = [](Chunk& chunk, Pages some) {
    for (const NewPage* page : some) chunk.set(place_in_chunk(page->index), page->name());
  };
  for_each_stretch(Pages(current), kFileOf, [&](Pages file) {
    const InodeId id = kFileOf(file[0]);
    Inode inode = edit.tree().inode(id);
    for_each_stretch(file, kChunkOf, [&](Pages some) {
      const ChunkIndex index = kChunkOf(some[0]).second;
      Chunk chunk = edit.tree().chunk(id, index);
      set_pages(chunk, some);
      edit.put_chunk(id, inode, index, chunk);
    });
    edit.put_inode(id, inode);
  });
  for_each_stretch(Pages(owed), kChunkOf, [&](Pages some) {
    const auto [id, index] = kChunkOf(some[0]);
    edit.change_latest_snapshot(parts_.owed.earlier(), id, index,
                                [&](Chunk& chunk) { set_pages(chunk, some); });
  });
}

}  // namespace dictfs::store
