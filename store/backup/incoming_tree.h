// The tree that the rows of Table::incoming make of a parent.
#pragma once

#include "store/backup/tree_changes.h"

namespace dictfs::store {

// Throws a corruption error unless it is a tree that fsck would find no fault with, provided that
// the parent is. Looks only at what has changed, and needs little memory however much that is.
void verify_incoming_tree(Store& store, TreeId parent, const ProgressCallback& progress);

// Makes it the live tree, inside Snapshots::replace_tree(). `undone` are the changes from the
// parent to the live tree.
void install_incoming_tree(Store& store, const TreeChanges& undone,
                           const ProgressCallback& progress);

}  // namespace dictfs::store
