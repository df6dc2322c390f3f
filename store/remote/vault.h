// Encryption of all that goes into the bucket. docs/format-remote.md has the bytes.
#pragma once

#include "base/serial.h"
#include "store/remote/bucket.h"

namespace dictfs::store::remote {

// Random, and drawn anew for each text that is encrypted. An object's key is derived from it, so no
// nonce repeats, whatever a crash or a copy of the store has made it forget.
using ObjectId = std::array<uint8_t, 16>;
ObjectId new_object_id();
ObjectId read_object_id(ByteReader& in);

struct Object {
  ObjectId id{};
  uint64_t bytes = 0;  // Before encryption.

  std::string name() const;
  bool operator==(const Object&) const = default;
};

inline constexpr const char* kObjectsFolder = "objects/";
// Each piece of an object can be fetched and authenticated by itself.
inline constexpr size_t kPieceBytes = 16 * kKiB;

// A bucket, and the key to its content. Thread-safe.
class Vault {
 public:
  Vault(Address address, const Server& saved, const Secret& master_key)
      : bucket_(std::move(address), saved), master_key_(master_key) {}

  Bucket& bucket() { return bucket_; }

  struct Sealed {
    Object object;
    Bytes bytes;
  };
  static uint64_t sealed_size(uint64_t plain_bytes);
  // In place, if `bytes` have the capacity.
  Sealed seal(Bytes bytes) const;
  void put(const Sealed& sealed) { bucket_.put(sealed.object.name(), sealed.bytes); }
  Object put(ByteView plain);

  struct Pieces {
    Bytes bytes;
    std::vector<bool> is_sound;  // The bytes of the others are zeros.
    bool is_missing = false;
  };
  // One request.
  Pieces get_pieces(const Object& object, uint64_t first, uint64_t count);
  // Throws damage() unless all of it is sound.
  Bytes get(const Object& object);
  Error damage(const Object& object, bool is_missing) const;

  // For an object whose name is not random: `id` goes before the content, and both into the key.
  Bytes seal_named(const std::string& name, const ObjectId& id, ByteView plain) const;
  // Throws a corruption error if the bytes are not those of that name.
  Bytes open_named(const std::string& name, ByteView sealed) const;

 private:
  Secret key_of(const std::string& name, const ObjectId& id) const;

  Bucket bucket_;
  const Secret master_key_;
};

}  // namespace dictfs::store::remote
