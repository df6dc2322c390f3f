#include "store/data/file_reader.h"

#include <algorithm>
#include <utility>

namespace dictfs::store {
namespace {

constexpr size_t kMaxAheadBytes = 2 * kMiB;
// Bounds each thread's scratch memory.
constexpr size_t kMaxCopyBytes = kMiB;
// Up to this size, a read in the middle of a file is spared the host's readahead.
constexpr size_t kMaxScatteredPages = 8;

// The bytes of a read, as views of wherever they are.
class Pieces {
 public:
  Pieces(size_t skip_bytes, size_t length) : skip_bytes_(skip_bytes), wanted_bytes_(length) {}

  void add_page(ByteView page) {
    page = page.subspan(std::exchange(skip_bytes_, 0));
    page = page.first(std::min(page.size(), wanted_bytes_));
    wanted_bytes_ -= page.size();
    if (!views_.empty() && views_.back().data() + views_.back().size() == page.data()) {
      views_.back() = {views_.back().data(), views_.back().size() + page.size()};
    } else {
      views_.push_back(page);
    }
  }
  void keep(std::shared_ptr<DecodedBlock> block) { blocks_.push_back(std::move(block)); }
  std::span<const ByteView> views() const { return views_; }

 private:
  size_t skip_bytes_;
  size_t wanted_bytes_;
  std::vector<ByteView> views_;
  std::vector<std::shared_ptr<DecodedBlock>> blocks_;
};

ReadSink copy_to(MutableBytes out, size_t& copied) {
  return [out, &copied](std::span<const ByteView> views) {
    for (const ByteView view : views) {
      copy_bytes(view, &out[copied]);
      copied += view.size();
    }
  };
}

}  // namespace

FileReader::FileReader(Metadata& metadata, WriteBuffer& buffer, BlockMap& map, PageLoader& loader,
                       size_t thread_count, size_t cache_bytes)
    : metadata_(metadata),
      buffer_(buffer),
      map_(map),
      loader_(loader),
      streams_(std::min(kMaxAheadBytes, cache_bytes / 2) / kPageBytes),
      blocks_(loader, thread_count, cache_bytes) {}

void FileReader::read(FileId file, uint64_t offset, size_t length, const ReadSink& sink) {
  Plan plan = make_plan(file, offset, length);
  if (plan.length > 0) read_ahead(file, plan);
  carry_out(file, std::move(plan), offset, sink);
}

size_t FileReader::read(FileId file, uint64_t offset, MutableBytes out) {
  size_t copied = 0;
  for (size_t asked = 0; copied == asked && asked < out.size();) {
    const size_t length = std::min(kMaxCopyBytes, out.size() - asked);
    read(file, offset + asked, length, copy_to(out, copied));
    asked += length;
  }
  return copied;
}

void FileReader::read_page(FileId file, PageIndex index, Page& out) {
  size_t copied = 0;
  carry_out(file, make_plan(file, offset_of(index), kPageBytes), offset_of(index),
            copy_to(out, copied));
  std::ranges::fill(MutableBytes(out).subspan(copied), 0);
}

std::vector<PageLocation> FileReader::locate(TreeView& tree, FileId file, PageRange range) {
  std::vector<PageLocation> locations;
  locations.reserve(range.count());
  PageLocator locator(tree.reader());
  for (const PageRef page : map_.pages(tree, file, range)) {
    locations.push_back(locator.locate(page));
  }
  return locations;
}

FileReader::Plan FileReader::make_plan(FileId file, uint64_t offset, size_t length) {
  return map_.believing_holes([&] { return plan_in_view(file, offset, length); });
}

FileReader::Plan FileReader::plan_in_view(FileId file, uint64_t offset, size_t length) {
  MetadataReader reader(metadata_);
  TreeView tree(reader, file.snapshot);
  const Inode inode = tree.inode(file.inode);
  Plan plan;
  if (offset >= inode.size || length == 0) return plan;
  plan.length = std::min<uint64_t>(length, inode.size - offset);
  plan.skip_bytes = offset % kPageBytes;
  plan.range = {page_at(offset), page_from(offset + plan.length)};
  plan.scattered = plan.range.count() <= kMaxScatteredPages && plan.length < inode.size;
  plan.stored = locate(tree, file, plan.range);
  if (!file.is_live() || buffer_.page_count(file.inode) == 0) return plan;
  for (size_t i = 0; i < plan.stored.size(); ++i) {
    plan.buffered.push_back(buffer_.find(file.inode, advance(plan.range.first, i)));
    if (plan.buffered.back()) plan.stored[i] = {};
  }
  return plan;
}

void FileReader::read_ahead(FileId file, Plan& plan) {
  // This thread decodes the first block while workers begin on the others.
  const size_t own_pages = kBlockPages - number(plan.range.first) % kBlockPages;
  if (plan.stored.size() >= own_pages + kBlockPages) {
    start_blocks(file, advance(plan.range.first, own_pages),
                 std::span(plan.stored).subspan(own_pages));
  }
  auto [sequential, ahead] = streams_.note_read(file, plan.range);
  plan.scattered = plan.scattered && !sequential;
  if (ahead.count() == 0) return;
  std::vector<PageLocation> pages;
  try {
    pages = map_.believing_holes([&, range = ahead] {
      MetadataReader reader(metadata_);
      TreeView tree(reader, file.snapshot);
      return locate(tree, file,
                    {range.first, std::min(range.end, page_from(tree.inode(file.inode).size))});
    });
  } catch (const Error&) {
    return;  // Damage further on is for the read that gets there to report.
  }
  start_blocks(file, ahead.first, pages);
}

void FileReader::start_blocks(FileId file, PageIndex first, std::span<const PageLocation> pages) {
  for (size_t done = 0; done < pages.size(); done += kBlockPages) {
    const auto block = pages.subspan(done, std::min(kBlockPages, pages.size() - done));
    if (!std::ranges::all_of(block, &PageRef::is_hole, &PageLocation::page)) {
      blocks_.start(file, advance(first, done), block);
    }
  }
}

void FileReader::carry_out(FileId file, Plan plan, uint64_t offset, const ReadSink& sink) {
  thread_local Bytes scratch;
  if (scratch.size() < plan.stored.size() * kPageBytes)
    scratch.resize(plan.stored.size() * kPageBytes);
  const auto gather = [&] {
    Pieces pieces(plan.skip_bytes, plan.length);
    for (size_t done = 0; done < plan.stored.size();) {
      const PageIndex first = advance(plan.range.first, done);
      const size_t skip = number(first) % kBlockPages;
      const auto pages =
          std::span(plan.stored)
              .subspan(done, std::min(kBlockPages - skip, plan.stored.size() - done));
      const auto block = blocks_.take(file, first, pages);
      ByteView bytes = block ? block->bytes(loader_) : ByteView();
      if (bytes.empty()) {
        const MutableBytes room = MutableBytes(scratch).subspan(done * kPageBytes);
        loader_.load(pages, room, plan.scattered ? OpenMode::read_scattered : OpenMode::read);
        bytes = room;
      } else {
        bytes = bytes.subspan(skip * kPageBytes);
        pieces.keep(block);
      }
      for (size_t i = 0; i < pages.size(); ++i, ++done) {
        const bool buffered = !plan.buffered.empty() && plan.buffered[done];
        pieces.add_page(buffered ? *plan.buffered[done]
                                 : bytes.subspan(i * kPageBytes, kPageBytes));
      }
    }
    return pieces;
  };
  std::optional<Pieces> pieces;
  while (!pieces) {
    try {
      pieces = gather();
    } catch (const Error&) {
      // If the pages have moved or gone since they were looked up, nothing is wrong.
      Plan fresh = make_plan(file, offset, plan.length);
      if (fresh.stored == plan.stored) throw;
      plan = std::move(fresh);
    }
  }
  sink(pieces->views());
}

}  // namespace dictfs::store
