#include "store/remote/vault.h"

#include <fmt/core.h>

#include <algorithm>

#include "store/remote/signature.h"

namespace dictfs::store::remote {
namespace {

constexpr size_t kSealedPieceBytes = kPieceBytes + kTagBytes;

template <typename Span>
Span piece_of(Span all, size_t index, size_t piece_bytes) {
  const Span rest = all.subspan(std::min(all.size(), index * piece_bytes));
  return rest.first(std::min(rest.size(), piece_bytes));
}

}  // namespace

ObjectId new_object_id() {
  ObjectId id{};
  fill_randomly(id);
  return id;
}

ObjectId read_object_id(ByteReader& in) {
  ObjectId id{};
  std::ranges::copy(in.bytes(id.size()), id.begin());
  return id;
}

std::string Object::name() const {
  return kObjectsFolder + to_hex(id);
}

Secret Vault::key_of(const std::string& name, const ObjectId& id) const {
  Bytes label = copy_of(id);
  ByteWriter(label).bytes(as_bytes(name));
  return derive_key(master_key_, label);
}

Vault::Sealed Vault::seal(ByteView plain) const {
  const size_t count = divide_up(plain.size(), kPieceBytes);
  Sealed sealed{{new_object_id(), plain.size()}, Bytes(plain.size() + count * kTagBytes)};
  const Secret key = key_of(sealed.object.name(), sealed.object.id);
  for (size_t i = 0; i < count; ++i) {
    encrypt(key, i, piece_of(plain, i, kPieceBytes),
            piece_of(MutableBytes(sealed.bytes), i, kSealedPieceBytes));
  }
  return sealed;
}

Object Vault::put(ByteView plain) {
  const Sealed sealed = seal(plain);
  put(sealed);
  return sealed.object;
}

Vault::Pieces Vault::get_pieces(const Object& object, uint64_t first, uint64_t count) {
  DICTFS_ASSERT(count > 0 && first + count <= divide_up(object.bytes, kPieceBytes));
  const size_t length = std::min(count * kPieceBytes, object.bytes - first * kPieceBytes);
  const auto sealed =
      bucket_.get_range(object.name(), first * kSealedPieceBytes, length + count * kTagBytes);
  Pieces pieces{Bytes(length), std::vector<bool>(count), !sealed};
  if (!sealed) return pieces;
  const Secret key = key_of(object.name(), object.id);
  for (size_t i = 0; i < count; ++i) {
    const ByteView from = piece_of(ByteView(*sealed), i, kSealedPieceBytes);
    const MutableBytes to = piece_of(MutableBytes(pieces.bytes), i, kPieceBytes);
    pieces.is_sound[i] = from.size() == to.size() + kTagBytes && decrypt(key, first + i, from, to);
  }
  return pieces;
}

Bytes Vault::get(const Object& object) {
  Pieces pieces = get_pieces(object, 0, divide_up(object.bytes, kPieceBytes));
  if (std::count(pieces.is_sound.begin(), pieces.is_sound.end(), false) > 0)
    throw damage(object, pieces.is_missing);
  return std::move(pieces.bytes);
}

Error Vault::damage(const Object& object, bool is_missing) const {
  return Error::corruption(fmt::format("the object {} {}", bucket_.url_of(object.name()),
                                       is_missing ? "is missing" : "has been altered or damaged"));
}

Bytes Vault::seal_named(const std::string& name, const ObjectId& id, ByteView plain) const {
  Bytes sealed = copy_of(id);
  sealed.resize(id.size() + plain.size() + kTagBytes);
  encrypt(key_of(name, id), 0, plain, MutableBytes(sealed).subspan(id.size()));
  return sealed;
}

Bytes Vault::open_named(const std::string& name, ByteView sealed) const {
  if (sealed.size() >= sizeof(ObjectId) + kTagBytes) {
    ByteReader in(sealed);
    const ObjectId id = read_object_id(in);
    Bytes plain(in.remaining() - kTagBytes);
    if (decrypt(key_of(name, id), 0, in.rest(), plain)) return plain;
  }
  throw Error::corruption(fmt::format(
      "the object {} has been altered or damaged, or is of another store", bucket_.url_of(name)));
}

}  // namespace dictfs::store::remote
