// The host's side of an extraction. Every call names one component in an open folder and follows no
// symbolic link, so nothing can lead outside the destination. All throw Error::io.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "base/descriptor.h"
#include "store/tree/rows.h"

namespace dictfs::fs {

struct TargetFolder {
  Descriptor fd;
  bool is_new = false;  // One that was there before keeps its owner, mode and attributes.
};

// These make the folder, private, if it is missing.
TargetFolder open_destination(const std::string& path);
TargetFolder open_subfolder(const TargetFolder& parent, const std::string& name);

// Makes a private node of any type but a directory, and opens it if it is a regular file.
Descriptor make_node(const TargetFolder& parent, const std::string& name,
                     const store::Inode& inode);
// `first` is a path from `top` that make_node() has made.
void make_hard_link(const TargetFolder& top, std::string_view first, const TargetFolder& parent,
                    const std::string& name);
void write_at(const Descriptor& file, uint64_t offset, ByteView bytes);

// Adds chattr flags to an open file or folder. False if the host or the caller's rights do not
// allow all of them.
bool add_flags(const Descriptor& fd, uint32_t flags);
// The same for a regular file that make_node() has made, by its path from `top`.
bool add_flags(const TargetFolder& top, std::string_view path, uint32_t flags);

struct StatusOutcome {
  bool owner_was_refused = false;
  std::vector<std::string> failures;
};

// Sets the owner, attributes, mode and times of `name` in `fd`, or with no name of `fd` itself.
StatusOutcome set_status(const Descriptor& fd, const std::string& name, const store::Inode& inode,
                         std::vector<store::Attribute> attributes);

}  // namespace dictfs::fs
