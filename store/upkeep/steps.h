#pragma once

#include "store/meta/metadata.h"
#include "store/tree/edit.h"

namespace dictfs::store {

// Calls visit(edit, row) for each row of `range`, in many short edits that begin_edit() makes.
template <typename BeginEdit, typename Visit>
void edit_in_steps(const BeginEdit& begin_edit, const KeyRange& range, Visit visit) {
  constexpr size_t kRowsPerStep = 64;
  for (std::optional<KeyRange> rest = range; rest;) {
    Edit edit = begin_edit();
    size_t count = 0;
    rest = scan(edit.transaction(), *rest, [&](const Row& row) {
      visit(edit, row);
      return ++count < kRowsPerStep;
    });
    edit.commit();
  }
}

}  // namespace dictfs::store
