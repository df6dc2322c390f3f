#include "store/remote/vault.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstring>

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
  copy_bytes(in.bytes(id.size()), id.data());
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

uint64_t Vault::sealed_size(uint64_t plain_bytes) {
  return plain_bytes + divide_up(plain_bytes, kPieceBytes) * kTagBytes;
}

Vault::Sealed Vault::seal(Bytes bytes) const {
  const Object object{new_object_id(), bytes.size()};
  const Secret key = key_of(object.name(), object.id);
  bytes.reserve(sealed_size(object.bytes));
  bytes.resize(sealed_size(object.bytes));
  // From the last piece to the first, as each moves up by the tags before it.
  for (size_t i = divide_up(object.bytes, kPieceBytes); i-- > 0;) {
    const MutableBytes to = piece_of(MutableBytes(bytes), i, kSealedPieceBytes);
    const MutableBytes plain = to.first(to.size() - kTagBytes);
    std::memmove(plain.data(), &bytes[i * kPieceBytes], plain.size());
    encrypt(key, i, plain, to);
  }
  return {object, std::move(bytes)};
}

Object Vault::put(ByteView plain) {
  const Sealed sealed = seal(copy_of(plain));
  put(sealed);
  return sealed.object;
}

Vault::Pieces Vault::get_pieces(const Object& object, uint64_t first, uint64_t count) {
  DICTFS_ASSERT(count > 0 && first + count <= divide_up(object.bytes, kPieceBytes));
  const size_t length = std::min(count * kPieceBytes, object.bytes - first * kPieceBytes);
  auto sealed = bucket_.get_range(object.name(), first * kSealedPieceBytes, sealed_size(length));
  if (!sealed) return {Bytes(length), std::vector<bool>(count), true};
  const size_t received = sealed->size();
  Pieces pieces{std::move(*sealed), std::vector<bool>(count)};
  pieces.bytes.resize(sealed_size(length));
  const Secret key = key_of(object.name(), object.id);
  for (size_t i = 0; i < count; ++i) {
    const MutableBytes from = piece_of(MutableBytes(pieces.bytes), i, kSealedPieceBytes);
    const MutableBytes plain = from.first(from.size() - kTagBytes);
    pieces.is_sound[i] =
        i * kSealedPieceBytes + from.size() <= received && decrypt(key, first + i, from, plain);
    if (!pieces.is_sound[i]) std::ranges::fill(plain, 0);
    std::memmove(&pieces.bytes[i * kPieceBytes], plain.data(), plain.size());
  }
  pieces.bytes.resize(length);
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
