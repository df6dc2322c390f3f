#include "fs/attributes.h"

#include <fmt/core.h>
#include <sys/xattr.h>

#include <algorithm>
#include <cerrno>

#include "fs/acl.h"
#include "fs/flags.h"

namespace dictfs::fs {
namespace {

using store::Attribute;
using store::Edit;
using store::Growth;
using store::Inode;
using store::PolicySettings;
using store::Timestamp;
using store::TreeView;

bool is_setting(std::string_view name) {
  return name.starts_with("user.dictfs.");
}

std::optional<Bytes> value_of(const PolicySettings& settings, std::string_view name) {
  for (Attribute& attribute : as_attributes(settings)) {
    if (attribute.name == name) return std::move(attribute.value);
  }
  return std::nullopt;
}

std::optional<bool> parse_yes_or_no(std::string_view text) {
  if (text == "yes" || text == "on") return true;
  if (text == "no" || text == "off") return false;
  return std::nullopt;
}

// Sets one setting, or without a value unsets it.
void assign(PolicySettings& settings, std::string_view name, std::optional<ByteView> value) {
  const auto assign_parsed = [&](auto& field, auto parse) {
    field = value ? parse(as_text(*value)) : std::nullopt;
    if (value && !field) {
      throw Error::refused(EINVAL, fmt::format("{} cannot be \"{}\"", name, as_text(*value)));
    }
  };
  if (name == kModeAttribute) {
    assign_parsed(settings.mode, codecs::parse_mode);
  } else if (name == kTypeAttribute) {
    assign_parsed(settings.type, codecs::parse_data_type);
  } else if (name == kLearnAttribute) {
    assign_parsed(settings.learn, parse_yes_or_no);
  } else {
    throw Error::refused(EINVAL, fmt::format("there is no setting {}", name));
  }
}

bool has_own(TreeView& tree, InodeId id, const Inode& inode, std::string_view name) {
  return is_setting(name) ? value_of(inode.settings, name).has_value()
                          : inode.attribute_count > 0 && tree.find_attribute(id, name);
}

// Sets one attribute, or without a value removes it if it is there.
void store_attribute(Edit& edit, InodeId id, Inode& inode, std::string_view name,
                     std::optional<ByteView> value) {
  require_none_of(kProtectingFlags, inode);
  const bool present = has_own(edit.tree(), id, inode, name);
  if (is_setting(name)) {
    assign(inode.settings, name, value);
  } else if (value) {
    if (!present && ++inode.attribute_count > kMaxAttributeCount) {
      throw Error::refused(ENOSPC, "the file has too many extended attributes");
    }
    edit.put_attribute(id, {std::string(name), copy_of(*value)});
  } else if (present) {
    edit.erase_attribute(id, name);
    --inode.attribute_count;
  }
  inode.changed = Timestamp::now();
  edit.put_inode(id, inode);
}

// A kernel that caches writes sends a file's own times as a change: the modification time while the
// file has writers, and the same time again whenever it sends the change time.
void require_allowed(const StatusChange& change, const Inode& inode, bool has_writers) {
  if (change.permissions || change.uid || change.gid || change.size) {
    require_none_of(kProtectingFlags, inode);
  } else if (change.accessed ||
             (change.modified.value_or(inode.modified) != inode.modified && !has_writers)) {
    require_none_of(change.is_touch ? kImmutable : kProtectingFlags, inode);
  }
}

}  // namespace

std::vector<Attribute> as_attributes(const PolicySettings& settings) {
  std::vector<Attribute> attributes;
  const auto add = [&](std::string_view name, std::string_view value) {
    attributes.push_back({std::string(name), copy_of(as_bytes(value))});
  };
  if (settings.mode) add(kModeAttribute, name_of(*settings.mode));
  if (settings.type) add(kTypeAttribute, name_of(*settings.type));
  if (settings.learn) add(kLearnAttribute, *settings.learn ? "yes" : "no");
  return attributes;
}

uint32_t privilege_bits(const Inode& inode, const Caller& caller) {
  if (inode.is_directory()) return 0;
  const bool setgid_goes = (inode.mode & S_ISGID) != 0 &&
                           ((inode.mode & S_IXGRP) != 0 || !caller.may_keep_setgid(inode.gid));
  return (inode.mode & S_ISUID) | (setgid_goes ? S_ISGID : 0);
}

bool Attributes::drop_privileges(FileId file, const Caller& caller) {
  const InodeId id = changeable(file);
  return store_.change(Growth::none(), [&](Edit& edit) {
    Inode inode = edit.tree().inode(id);
    const uint32_t bits = privilege_bits(inode, caller);
    if (bits == 0) return false;
    inode.mode &= ~bits;
    edit.put_inode(id, inode);
    return true;
  });
}

Status Attributes::change(FileId file, const StatusChange& change) {
  const InodeId id = changeable(file);
  if (change.size) {
    holds_.require_not_exported(id);
    store_.view([&](store::MetadataReader& reader) {
      require_none_of(kProtectingFlags, TreeView(reader).inode(id));
    });
    store_.resize(id, *change.size, store::Resize::exact,
                  change.modified ? store::Times::keep : store::Times::update);
  }
  return store_.change(Growth::none(), [&](Edit& edit) {
    const Inode before = edit.tree().inode(id);
    require_allowed(change, before, holds_.has_writers(file));
    Inode inode = before;
    if (change.permissions) {
      inode.mode = (inode.mode & S_IFMT) | (*change.permissions & ALLPERMS);
      if (auto stored = inode.attribute_count > 0 ? edit.tree().find_attribute(id, kAccessAclName)
                                                  : std::nullopt) {
        Acl acl = Acl::parse(stored->value);
        acl.set_permission_bits(inode.mode);
        edit.put_attribute(id, {stored->name, acl.encode()});
      }
    }
    inode.uid = change.uid.value_or(inode.uid);
    inode.gid = change.gid.value_or(inode.gid);
    inode.accessed = change.accessed.value_or(inode.accessed);
    inode.modified = change.modified.value_or(inode.modified);
    inode.changed = change.changed.value_or(Timestamp::now());
    if (inode != before) edit.put_inode(id, inode);
    return Status{file, inode, store_.buffered_bytes(edit.transaction(), file)};
  });
}

void Attributes::set_flags(FileId file, uint32_t flags, const Caller& caller) {
  const InodeId id = changeable(file);
  store_.change(Growth::none(), [&](Edit& edit) {
    Inode inode = edit.tree().inode(id);
    const uint32_t changed = inode.flags ^ flags;
    if ((changed & ~kKnownFlags) != 0) throw Error::refused(EOPNOTSUPP);
    // Kernels before 5.13 check neither.
    if (caller.uid != 0 && (caller.uid != inode.uid || (changed & kProtectingFlags) != 0)) {
      throw Error::refused(EPERM);
    }
    if (changed == 0) return;
    if ((inode.flags & flags & kImmutable) != 0) require_none_of(kImmutable, inode);
    if ((changed & flags & kProtectingFlags) != 0) holds_.protect(id, inode.size, true);
    inode.flags = flags;
    inode.changed = Timestamp::now();
    edit.put_inode(id, inode);
  });
}

std::optional<Bytes> Attributes::get(FileId file, std::string_view name) {
  if (file == kSnapshotsFolder) return std::nullopt;
  return store_.view([&](store::MetadataReader& reader) {
    TreeView tree(reader, file.snapshot);
    const Inode inode = tree.inode(file.inode);
    if (is_setting(name)) {
      PolicySettings settings = tree.effective_settings(inode);
      settings.inherit({.mode = store_.options().mode});
      return value_of(settings, name);
    }
    auto attribute =
        inode.attribute_count > 0 ? tree.find_attribute(file.inode, name) : std::nullopt;
    return attribute ? std::optional(std::move(attribute->value)) : std::nullopt;
  });
}

std::vector<std::string> Attributes::list(FileId file) {
  std::vector<std::string> names;
  if (file == kSnapshotsFolder) return names;
  store_.view([&](store::MetadataReader& reader) {
    TreeView tree(reader, file.snapshot);
    const Inode inode = tree.inode(file.inode);
    scan(tree, store::KeyRange::prefix(store::Table::attributes, file.inode),
         [&](const store::Row& row) {
           names.push_back(Attribute::decode(row.value).name);
           return true;
         });
    ByteReader::require(names.size() == inode.attribute_count, "an extended attribute is missing");
    for (Attribute& setting : as_attributes(inode.settings))
      names.push_back(std::move(setting.name));
  });
  std::ranges::sort(names);
  return names;
}

void Attributes::set(FileId file, std::string_view name, ByteView value, int flags,
                     const Caller& caller) {
  const InodeId id = changeable(file);
  if (name.empty() || name.size() > store::kMaxNameBytes) throw Error::refused(ERANGE);
  if (value.size() > kMaxAttributeBytes) throw Error::refused(E2BIG);
  const bool is_acl = name == kAccessAclName || name == kDefaultAclName;
  if (!is_acl && !name.starts_with("user.") && !name.starts_with("trusted.") &&
      !name.starts_with("security.")) {
    throw Error::refused(ENOTSUP);
  }
  store_.change(Growth::by(value.size()), [&](Edit& edit) {
    Inode inode = edit.tree().inode(id);
    const bool present = has_own(edit.tree(), id, inode, name);
    if (present && (flags & XATTR_CREATE) != 0) throw Error::refused(EEXIST);
    if (!present && (flags & XATTR_REPLACE) != 0) throw Error::refused(ENODATA);
    std::optional<ByteView> kept = value;
    if (is_acl) {
      const Acl acl = Acl::parse(value);
      if (name == kDefaultAclName && !inode.is_directory()) throw Error::refused(EACCES);
      if (name == kAccessAclName) {
        inode.mode = (inode.mode & ~ACCESSPERMS) | acl.permission_bits();
        if ((inode.mode & S_ISGID) != 0 && !caller.may_keep_setgid(inode.gid))
          inode.mode &= ~S_ISGID;
        if (acl.is_trivial()) kept.reset();
      }
    }
    store_attribute(edit, id, inode, name, kept);
  });
}

void Attributes::remove(FileId file, std::string_view name) {
  const InodeId id = changeable(file);
  store_.change(Growth::none(), [&](Edit& edit) {
    Inode inode = edit.tree().inode(id);
    if (!has_own(edit.tree(), id, inode, name)) {
      if (name == kAccessAclName || name == kDefaultAclName) return;
      throw Error::refused(ENODATA);
    }
    store_attribute(edit, id, inode, name, std::nullopt);
  });
}

}  // namespace dictfs::fs
