#include "fs/import/tree_walk.h"

#include <algorithm>
#include <cerrno>
#include <map>

#include "base/function_ref.h"
#include "store/common/page.h"

namespace dictfs::fs {
namespace {

using Kind = TreeItem::Kind;

// Zeros up to this long go with the pages around them, which would else pass for random writes.
constexpr size_t kMaxBridgedBytes = 16 * kPageBytes;

class TreeWalk {
 public:
  TreeWalk(const TreeSink& sink, const ProgressCallback& progress)
      : sink_(sink), progress_(progress) {}

  std::vector<ImportProblem> run(std::unique_ptr<SourceFile> top) {
    std::vector<SourceFile::Child> children = top->list();
    enter(std::move(top), "", std::move(children));
    while (!levels_.empty()) {
      Level& level = levels_.back();
      path_.resize(level.path_length);
      if (level.waiting.empty()) {
        sink_({Kind::folder_end});
        levels_.pop_back();
        continue;
      }
      const SourceFile::Child child = std::move(level.waiting.back());
      level.waiting.pop_back();
      path_ += "/" + child.name;
      progress_(read_);
      visit(*level.folder, child);
    }
    return std::move(problems_);
  }

 private:
  // Trees can be deeper than the call stack.
  struct Level {
    std::unique_ptr<SourceFile> folder;
    size_t path_length = 0;
    std::vector<SourceFile::Child> waiting;
  };

  bool can(FunctionRef<void()> read) {
    try {
      read();
      return true;
    } catch (const Error& error) {
      problems_.push_back({path_, error.what()});
      return false;
    }
  }

  // A folder's files come before its folders, so that they lie together.
  void enter(std::unique_ptr<SourceFile> folder, std::string_view name,
             std::vector<SourceFile::Child> children) {
    std::ranges::sort(children, std::greater());
    sink_({Kind::folder, name, folder->inode, std::move(folder->attributes)});
    levels_.push_back({std::move(folder), path_.size(), std::move(children)});
  }

  void visit(SourceFile& parent, const SourceFile::Child& child) {
    std::unique_ptr<SourceFile> file;
    if (!can([&] { file = parent.open(child); }) || !file) return;
    if (!file->inode.is_directory()) return send_file(*file, child.name);
    std::vector<SourceFile::Child> children;
    const auto list = [&] {
      if (std::ranges::any_of(levels_, [&](const Level& level) {
            return level.folder->identity == file->identity;
          }))
        throw Error::refused(ELOOP, "it is a folder inside itself");
      children = file->list();
    };
    if (can(list)) enter(std::move(file), child.name, std::move(children));
  }

  void send_file(SourceFile& file, std::string_view name) {
    if (const auto first = numbers_.find(file.identity); first != numbers_.end()) {
      return sink_({.kind = Kind::link, .name = name, .number = first->second});
    }
    const uint64_t number = file.inode.links > 1 ? numbers_.size() + 1 : 0;
    sink_({Kind::file, name, file.inode, std::move(file.attributes), number});
    const bool is_whole = !file.inode.is_regular() || send_content(file);
    sink_({is_whole ? Kind::file_end : Kind::file_failed});
    if (is_whole && number != 0) numbers_[file.identity] = number;
  }

  bool send_content(SourceFile& file) {
    stretch_.clear();
    for (uint64_t offset = 0; offset < file.inode.size;) {
      SourceFile::Piece piece;
      if (!can([&] { piece = file.read(offset, buffer_); })) return false;
      if (piece.length == 0) break;
      add_pages(piece.offset, ByteView(buffer_).first(piece.length));
      offset = piece.offset + piece.length;
      read_.done += piece.length;
      progress_(read_);
    }
    end_stretch();
    return can([&] { file.require_unchanged(); });
  }

  // Sources differ in which pages of zeros they hold as holes, and that must not show in an image.
  void add_pages(uint64_t offset, ByteView bytes) {
    for (size_t at = 0; at < bytes.size(); at += kPageBytes) {
      const ByteView page = bytes.subspan(at, std::min<size_t>(kPageBytes, bytes.size() - at));
      if (store::without_trailing_zeros(page).empty()) continue;
      const uint64_t place = offset + at - stretch_offset_;
      if (place > stretch_.size() + kMaxBridgedBytes || place >= kMaxContentBytes) end_stretch();
      if (stretch_.empty()) stretch_offset_ = offset + at;
      stretch_.resize(offset + at - stretch_offset_);
      ByteWriter(stretch_).bytes(page);
    }
  }

  void end_stretch() {
    if (stretch_.empty()) return;
    sink_({.kind = Kind::content, .number = stretch_offset_, .bytes = stretch_});
    stretch_.clear();
  }

  const TreeSink& sink_;
  const ProgressCallback& progress_;
  Progress read_{"reading"};
  std::vector<ImportProblem> problems_;
  std::vector<Level> levels_;
  std::string path_;                                           // Of the file at hand.
  std::map<std::pair<uint64_t, uint64_t>, uint64_t> numbers_;  // Of files with several names.
  Bytes buffer_ = Bytes(kMaxContentBytes);
  Bytes stretch_;  // Consecutive pages that the sink has yet to get.
  uint64_t stretch_offset_ = 0;
};

}  // namespace

std::vector<ImportProblem> walk_tree(std::unique_ptr<SourceFile> top, const TreeSink& sink,
                                     const ProgressCallback& progress) {
  return TreeWalk(sink, progress).run(std::move(top));
}

}  // namespace dictfs::fs
