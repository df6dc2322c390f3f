#include "store/meta/change_set.h"

#include "base/serial.h"

namespace dictfs::store {

void encode_change(Bytes& out, const Key& key, std::optional<ByteView> value) {
  if (is_hint(key.table)) return;
  ByteWriter writer(out);
  writer.varint(2 * number(key.table) + (value ? 1 : 0));
  writer.sized_bytes(KeyBytes(key).view());
  if (value) writer.sized_bytes(*value);
}

void decode_changes(ByteView stored, ChangeSet& changes) {
  for (ByteReader in(stored); !in.done();) {
    const uint64_t head = in.varint(2 * kTableCount - 1);
    const Key key = decode_key(static_cast<Table>(head / 2), in.sized_bytes());
    changes[key] = head % 2 != 0 ? std::optional(copy_of(in.sized_bytes())) : std::nullopt;
  }
}

void merge_changes(ChangeSet& newer, ChangeSet& older) {
  if (older.empty()) older.swap(newer);
  while (!newer.empty()) {
    auto result = older.insert(newer.extract(newer.begin()));
    if (!result.inserted) result.position->second = std::move(result.node.mapped());
  }
}

}  // namespace dictfs::store
