#include "store/tree/incoming.h"

namespace dictfs::store::incoming {
namespace {

void count_references(Edit& edit, std::optional<ByteView> value, size_t (Ledger::*count)(PageRef)) {
  if (!value) return;
  const Chunk chunk = Chunk::decode(*value);
  for (const PageRef page : chunk.pages()) {
    if (!page.is_hole()) (edit.ledger().*count)(page);
  }
}

void release(Edit& edit, const Key& key) {
  const auto stored = holds_pages(key) ? edit.transaction().get(key) : std::nullopt;
  if (stored) count_references(edit, history::decode(*stored), &Ledger::drop_reference);
}

}  // namespace

Key row_of(const Key& incoming_key) {
  const auto& parts = incoming_key.parts;
  return history::row_of(Key(Table::history, parts[2], parts[1], parts[3]));
}

bool holds_pages(const Key& incoming_key) {
  const Kind kind{incoming_key.parts[0]};
  return kind == Kind::run ||
         (kind == Kind::tree_row && incoming_key.parts[2] == number(Table::chunks));
}

void put(Edit& edit, const Key& incoming_key, std::optional<ByteView> value) {
  if (holds_pages(incoming_key)) count_references(edit, value, &Ledger::add_reference);
  release(edit, incoming_key);
  edit.transaction().put(incoming_key, history::encode(value));
}

void erase(Edit& edit, const Key& incoming_key) {
  release(edit, incoming_key);
  edit.transaction().erase(incoming_key);
}

}  // namespace dictfs::store::incoming
