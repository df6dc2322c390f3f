#include "fs/import/tree_item.h"

namespace dictfs::fs {
namespace {

bool has_status(TreeItem::Kind kind) {
  return kind == TreeItem::Kind::folder || kind == TreeItem::Kind::file;
}

}  // namespace

TreeItem TreeItem::decode(ByteView encoded) {
  ByteReader in(encoded);
  TreeItem item{static_cast<Kind>(in.varint(store::number(Kind::link))), as_text(in.sized_bytes())};
  item.number = in.varint();
  if (has_status(item.kind)) {
    item.inode = store::Inode::decode(in.sized_bytes());
    while (!in.done()) item.attributes.push_back(store::Attribute::decode(in.sized_bytes()));
  }
  item.bytes = in.rest();
  return item;
}

void TreeItem::append_to(Bytes& out) const {
  ByteWriter writer(out);
  writer.varint(store::number(kind));
  writer.sized_bytes(as_bytes(name));
  writer.varint(number);
  if (!has_status(kind)) return writer.bytes(bytes);
  writer.sized_bytes(inode.encode());
  for (const store::Attribute& attribute : attributes) writer.sized_bytes(attribute.encode());
}

}  // namespace dictfs::fs
