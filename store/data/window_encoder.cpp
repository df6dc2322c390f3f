#include "store/data/window_encoder.h"

#include <algorithm>
#include <cerrno>
#include <unordered_map>

#include "store/data/dedup_index.h"
#include "store/tree/tree_view.h"

namespace dictfs::store {
namespace {

// Fewer pages in a row than this, written over older ones, are taken for a random overwrite.
constexpr size_t kSequentialPages = 16;
constexpr size_t kPagesWorthWaitingFor = 64;
constexpr std::chrono::seconds kMaxWaitForOriginals{1};

bool is_next_in_file(const NewPage& before, const NewPage& page) {
  return page.inode == before.inode && page.index == advance(before.index);
}

// `stretch` is consecutive pages of a file of that size.
void mark_stretch(std::span<NewPage> stretch, uint64_t file_bytes) {
  const bool starts_file = number(stretch.front().index) == 0;
  const bool ends_file = advance(stretch.back().index) >= page_from(file_bytes);
  const bool is_short = stretch.size() < kSequentialPages && !(starts_file && ends_file);
  for (NewPage& page : stretch) {
    // The end of a file that is being appended to will be written again.
    const bool is_growing = &page == &stretch.back() && ends_file && file_bytes % kPageBytes != 0;
    page.is_scattered = is_short && (is_growing || !page.replaced.is_hole());
    page.may_join = !page.is_scattered && (&page != stretch.data() || starts_file);
  }
}

void for_each_batch(WorkerPool& workers, std::span<NewPage> pages, Pace pace,
                    FunctionRef<void(std::span<NewPage>)> work) {
  const auto do_batch = [&](size_t batch) {
    const auto rest = pages.subspan(batch * kBatchPages);
    work(rest.first(std::min(kBatchPages, rest.size())));
  };
  workers.for_each(divide_up(pages.size(), kBatchPages), do_batch, pace);
}

std::vector<const codecs::Fingerprint*> fingerprints_of(std::span<const NewPage> pages) {
  std::vector<const codecs::Fingerprint*> prints;
  for (const NewPage& page : pages) {
    if (page.fingerprint && page.needs_record()) prints.push_back(&*page.fingerprint);
  }
  return prints;
}

}  // namespace

WindowEncoder::WindowEncoder(Metadata& metadata, DictionaryDirectory& dictionaries,
                             PageLoader& loader, SimilarIndex& similar, WorkerPool& workers,
                             const StoreOptions& options)
    : metadata_(metadata),
      dictionaries_(dictionaries),
      loader_(loader),
      similar_(similar),
      workers_(workers),
      options_(options),
      next_run_(number(MetadataReader(metadata).superblock().next_run)) {
  for (auto mode = codecs::Mode::off; mode <= codecs::Mode::archive; mode = advance(mode)) {
    allowed_.push_back(codecs::Compressor::allowed(options.compressor, mode));
  }
}

void WindowEncoder::prepare(EncodedWindow& window, Pace pace) {
  for (std::span rest(window.pages); !rest.empty();) {
    size_t count = 1;
    while (count < rest.size() && is_next_in_file(rest[count - 1], rest[count])) ++count;
    const uint64_t file_bytes = describe(rest.first(count));
    if (!window.only_moves) mark_stretch(rest.first(count), file_bytes);
    rest = rest.subspan(count);
  }
  for_each_batch(workers_, window.pages, pace, [&](auto pages) { take_fingerprints(pages); });
  find_twins(window.pages);
  if (window.may_wait) {
    const Lock lock(match_mutex_);
    wait_for_originals(window.pages);
    match(window, pace);
  } else {
    match(window, pace);
  }
  if (window.runs.empty()) return;
  codecs::Compressor& compressor = dictionaries_.compressor();
  window.bases.emplace(compressor, window.runs);
  const Lock lock(plan_mutex_);
  window.plan = compressor.plan(window.runs);
}

void WindowEncoder::match(EncodedWindow& window, Pace pace) {
  similar_.recall(fingerprints_of(window.pages), pace);
  for_each_batch(workers_, window.pages, pace,
                 [&](auto pages) { find_stored_copies(pages, window.only_moves); });
  form_runs(window);
  propose_bases(window);
}

// A file that is copied as soon as it is written would otherwise be stored twice.
void WindowEncoder::wait_for_originals(std::span<const NewPage> pages) {
  const std::map<RunId, RunId> pending = pending_.ranges();
  if (pending.empty()) return;
  std::map<RunId, size_t> copied_pages;
  for (const PageRef original : similar_.find_originals(fingerprints_of(pages))) {
    ++copied_pages[find_range(pending, original)];
  }
  const auto deadline = std::chrono::steady_clock::now() + kMaxWaitForOriginals;
  for (const auto& [first, count] : copied_pages) {
    if (first != RunId::none && count >= kPagesWorthWaitingFor) pending_.wait_for(first, deadline);
  }
}

uint64_t WindowEncoder::describe(std::span<NewPage> pages) {
  const InodeId id = pages.front().inode;
  // A file that has just been deleted needs its pages only if a snapshot is owed them.
  codecs::Policy policy{.mode = codecs::Mode::off, .learn = false};
  uint64_t file_bytes = 0;
  try {
    MetadataReader reader(metadata_);
    TreeView tree(reader);
    const auto inode = tree.find_inode(id);
    if (inode) {
      policy = policy_of(tree, *inode, options_.mode);
      file_bytes = inode->size;
    } else if (reader.superblock().snapshot_unfinished) {
      policy.mode = options_.mode;
    }
    Chunk chunk;
    for (NewPage& page : pages.first(inode && inode->data_pages > 0 ? pages.size() : 0)) {
      if (&page == pages.data() || place_in_chunk(page.index) == 0) {
        chunk = tree.chunk(id, chunk_of(page.index));
      }
      page.replaced = chunk.at(place_in_chunk(page.index));
      page.frees_replaced = id >= reader.superblock().latest_inode_limit;
    }
  } catch (const Error& error) {
    // Installing the pages will meet the damage again, and report it.
    if (error.kind() != Error::Kind::corruption) throw;
  }
  for (NewPage& page : pages) page.policy = policy;
  return file_bytes;
}

void WindowEncoder::take_fingerprints(std::span<NewPage> pages) const {
  for (NewPage& page : pages) {
    page.content = without_trailing_zeros(*page.bytes);
    const auto& may = allowed(page.policy.mode);
    if (page.content.empty() || !may.sharing || !page.policy.learn) continue;
    page.fingerprint = may.bases && !page.is_scattered
                           ? codecs::Fingerprint::of(page.content)
                           : codecs::Fingerprint::of_whole(page.content);
  }
}

void WindowEncoder::find_twins(std::span<NewPage> pages) const {
  std::unordered_map<uint32_t, const NewPage*> first_with_hash;
  for (NewPage& page : pages) {
    if (page.content.empty() || !(page.fingerprint || options_.dedup)) continue;
    const uint32_t hash = page.fingerprint ? page.fingerprint->whole
                                           : codecs::Fingerprint::of_whole(page.content).whole;
    const auto [earlier, is_first] = first_with_hash.try_emplace(hash, &page);
    if (!is_first && *earlier->second->bytes == *page.bytes) page.twin = earlier->second;
  }
}

void WindowEncoder::find_stored_copies(std::span<NewPage> pages, bool only_moves) {
  const std::vector<PageRef> hints = similar_.find_copies(fingerprints_of(pages));
  auto hint = hints.begin();
  StoredPages stored(metadata_, loader_, StoredPages::Reach::folder);
  PageRef last_copy;
  for (NewPage& page : pages) {
    if (!page.needs_record()) continue;
    const auto offer = [&](PageRef copy, ByteView (StoredPages::*fetch)(PageRef)) {
      if (copy.is_hole() || !page.stored.is_hole() || (only_moves && copy == page.replaced)) return;
      const ByteView content = (stored.*fetch)(copy);
      if (as_text(content) == as_text(*page.bytes)) page.stored = copy;
    };
    if (page.fingerprint) {
      // The page after the last copy comes first, since that keeps the block map short.
      const PageRef hinted = *hint++;
      if (!last_copy.is_hole()) offer(PageRef(last_copy.bits() + 1), &StoredPages::for_sharing);
      offer(hinted, &StoredPages::for_sharing);
    }
    if (options_.dedup && page.stored.is_hole()) {
      const uint64_t hash = dedup_hash(*page.bytes, metadata_.store_id());
      std::vector<PageRef> copies;
      {
        MetadataReader reader(metadata_);
        copies = find_dedup_candidates(reader, hash);
      }
      for (const PageRef copy : copies) offer(copy, &StoredPages::any);
    }
    last_copy = page.stored;
  }
}

void WindowEncoder::form_runs(EncodedWindow& window) {
  bool may_be_joined = false;
  for (NewPage& page : window.pages) {
    if (!page.needs_record()) {
      window.sharing.push_back(&page);
      continue;
    }
    codecs::append_page(window.runs,
                        {.bytes = page.content,
                         .file = number(page.inode),
                         .index = number(page.index),
                         .may_join = page.may_join && may_be_joined,
                         .may_have_bases = !page.is_scattered,
                         .fingerprint = page.fingerprint ? &*page.fingerprint : nullptr},
                        page.policy);
    window.run_pages.resize(window.runs.size());
    window.run_pages.back().push_back(&page);
    may_be_joined = !page.is_scattered;
  }
  if (window.runs.empty()) return;
  RunId id{next_run_.fetch_add(window.runs.size())};
  for (codecs::PageRun& run : window.runs) {
    if (number(id) >= kRunLimit) throw Error::refused(ENOSPC, "the store has no run numbers left");
    codecs::name_pages(run, PageRef(id, 0).bits());
    id = advance(id);
  }
}

void WindowEncoder::propose_bases(EncodedWindow& window) {
  if (window.runs.empty()) return;
  // A page that is about to be freed would be a dead base from the start.
  std::vector<codecs::PageName> dying;
  for (const NewPage& page : window.pages) {
    if (page.frees_replaced && !page.replaced.is_hole() && page.replaced != page.stored) {
      dying.push_back(page.replaced.bits());
    }
  }
  std::ranges::sort(dying);
  const std::map<RunId, RunId> pending = pending_.ranges();
  const RunId first = PageRef(window.runs.front().pages.front().name).run();
  window.pending = pending_.add(first, advance(first, window.runs.size()));
  for (codecs::PageRun& run : window.runs) {
    similar_.propose(run, allowed(run.mode).groups, [&](codecs::PageName page) {
      return find_range(pending, PageRef(page)) == RunId::none &&
             !std::ranges::binary_search(dying, page);
    });
  }
}

std::vector<NewPage*> WindowEncoder::encode(EncodedWindow& window, size_t first, size_t end,
                                            RunBatch& batch) {
  std::vector<NewPage*> pages;
  StoredPages stored(metadata_, loader_, StoredPages::Reach::folder);
  for (size_t index = first; index < end; ++index) {
    const codecs::PageRun& run = window.runs[index];
    const codecs::EncodedRun encoded = window.bases->encode(*window.plan, index, stored);
    batch.begin_run(PageRef(run.pages.front().name).run(), Run::effort_of(run.mode, false));
    batch.describe_run(!run.learn, similar_.remember(run, encoded));
    ByteReader payloads(encoded.payloads);
    size_t slot = 0;
    for (const codecs::EncodedGroup& group : encoded.groups) {
      batch.add_group(group, payloads.bytes(group.payload_bytes),
                      std::span(run.pages).subspan(slot, group.page_count));
      for (const size_t group_end = slot + group.page_count; slot < group_end; ++slot) {
        NewPage* page = pages.emplace_back(window.run_pages[index][slot]);
        page->stored = PageRef(run.pages[slot].name);
        page->bases = group.bases;
      }
    }
  }
  return pages;
}

bool WindowEncoder::can_install(Ledger& ledger, const NewPage& page) {
  return page.name().is_hole() ||
         (ledger.can_refer_to(page.name()) && ledger.can_build_on(page.bases));
}

void WindowEncoder::index_for_dedup(Transaction& transaction,
                                    std::span<NewPage* const> pages) const {
  if (!options_.dedup) return;
  for (const NewPage* page : pages) {
    add_dedup_entry(transaction, {dedup_hash(*page->bytes, metadata_.store_id()), page->stored});
  }
}

}  // namespace dictfs::store
