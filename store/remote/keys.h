// The master key, which the bucket holds wrapped in the passphrase.
#pragma once

#include "store/remote/bucket.h"

namespace dictfs::store::remote {

inline constexpr const char* kKeysFolder = "keys/";

// `folder` and then the number, so that names sort as numbers do.
std::string numbered_name(std::string_view folder, uint64_t number);
struct Numbered {
  uint64_t number = 0;
  int64_t age_seconds = 0;
};
// Those from `first` on, in order. Other names are passed over.
std::vector<Numbered> list_numbered(Bucket& bucket, std::string_view folder, uint64_t first = 0);

// The fields of a key object between its magic and its checksum.
struct WrappedKey {
  uint64_t passes = 0;
  uint64_t memory_bytes = 0;
  ByteView salt;
  ByteView sealed;

  // The result points into `body`.
  static WrappedKey decode(ByteView body);
};

// Throws a refusal that tells a wrong passphrase from a prefix that holds no store.
Secret unlock(Bucket& bucket, std::string_view passphrase);
// Gives an empty prefix a key, after testing the server. Takes up the key that an earlier call left
// if nothing has been done with it, and refuses a prefix that holds anything else.
Secret create_key(Bucket& bucket, std::string_view passphrase);
// What is wrong with the key, as far as that can be told without the passphrase.
std::optional<std::string> find_key_fault(Bucket& bucket);
// Makes this the only key.
void replace_key(Bucket& bucket, const Secret& master_key, std::string_view passphrase);
// Replaces one small object.
void change_passphrase(Bucket& bucket, std::string_view old_one, std::string_view new_one);

}  // namespace dictfs::store::remote
