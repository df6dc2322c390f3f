// A tree of files on its way into a store, as a series of items.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "store/tree/rows.h"

namespace dictfs::fs {

// The series is one folder, which has no name. A folder is `folder`, what it holds, and
// `folder_end`. Any other file is `file`, its `content` in order, and `file_end` or `file_failed`;
// or, for a further name of it, only `link`.
struct TreeItem {
  enum class Kind : uint8_t { folder, folder_end, file, content, file_end, file_failed, link };

  Kind kind = Kind::folder_end;
  std::string_view name;
  store::Inode inode;                        // Its counts and settings mean nothing.
  std::vector<store::Attribute> attributes;  // Settings too.
  // Of content, its offset. Of a file with several names and of its links, a number from 1 on.
  uint64_t number = 0;
  ByteView bytes;

  // The result borrows from `encoded`, which is untrusted.
  static TreeItem decode(ByteView encoded);
  void append_to(Bytes& out) const;
};

inline constexpr size_t kMaxContentBytes = kMiB;

using TreeSink = std::function<void(const TreeItem&)>;

// Something that did not arrive whole.
struct ImportProblem {
  std::string path;  // From the top folder, as "/a/b".
  std::string text;
};

}  // namespace dictfs::fs
