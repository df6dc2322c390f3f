#pragma once

#include <map>
#include <optional>

#include "base/bytes.h"
#include "store/meta/key.h"

namespace dictfs::store {

// Rows to put, and (where there is no value) to erase.
using ChangeSet = std::map<Key, std::optional<Bytes>>;

// The most that encode_change() adds to a value.
inline constexpr size_t kChangeOverheadBytes = 44;

// Appends a change in the form that the journal and the metadata log share. Leaves hints out.
void encode_change(Bytes& out, const Key& key, std::optional<ByteView> value);
// Lays untrusted changes over `changes`. Throws a corruption error.
void decode_changes(ByteView stored, ChangeSet& changes);
// Moves all of `newer` into `older`.
void merge_changes(ChangeSet& newer, ChangeSet& older);

}  // namespace dictfs::store
