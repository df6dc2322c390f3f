#include "store/remote/keys.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "store/host/layout.h"
#include "store/remote/signature.h"
#include "store/remote/vault.h"

namespace dictfs::store::remote {
namespace {

constexpr std::string_view kMagic = "dictfkey";
constexpr uint64_t kKeyVersion = 1;
constexpr const char* kProbesFolder = "probes/";
constexpr uint64_t kPasses = 3;
constexpr uint64_t kMemoryMiB = 64;
// These bound the work that an untrusted object can ask for.
constexpr uint64_t kMaxPasses = 16;
constexpr uint64_t kMaxMemoryMiB = 1024;
constexpr size_t kCheckBytes = 8;

Bytes wrap(const Secret& master_key, std::string_view passphrase) {
  std::array<uint8_t, kSaltBytes> salt{};
  fill_randomly(salt);
  std::array<uint8_t, sizeof(Secret) + kTagBytes> sealed{};
  encrypt(stretch(passphrase, salt, kPasses, kMemoryMiB * kMiB), 0, master_key, sealed);
  Bytes bytes;
  ByteWriter out(bytes);
  out.bytes(as_bytes(kMagic));
  for (const uint64_t value : {kKeyVersion, kPasses, kMemoryMiB}) out.varint(value);
  out.bytes(salt);
  out.bytes(sealed);
  const Secret check = sha256(bytes);
  out.bytes(ByteView(check).first(kCheckBytes));
  return bytes;
}

// Without its checksum, which tells damage from a wrong passphrase.
Bytes get_key(Bucket& bucket, uint64_t number) {
  const std::string name = numbered_name(kKeysFolder, number);
  const Bytes bytes = bucket.get(name, kPageBytes).value_or(Bytes());
  const ByteView body = ByteView(bytes).first(bytes.size() - std::min(bytes.size(), kCheckBytes));
  const Secret check = sha256(body);
  if (!as_text(body).starts_with(kMagic) ||
      !as_text(bytes).ends_with(as_text(ByteView(check).first(kCheckBytes))))
    throw Error::corruption(
        fmt::format("the object {} has been altered or damaged", bucket.url_of(name)));
  return copy_of(body.subspan(kMagic.size()));
}

Secret unwrap(Bucket& bucket, uint64_t number, std::string_view passphrase) {
  const Bytes body = get_key(bucket, number);
  const WrappedKey wrapped = WrappedKey::decode(body);
  const Secret key = stretch(passphrase, wrapped.salt, wrapped.passes, wrapped.memory_bytes);
  Secret master_key{};
  if (decrypt(key, 0, wrapped.sealed, master_key)) return master_key;
  throw Error::refused(
      EKEYREJECTED,
      fmt::format("the passphrase is wrong for {}; check the key file, in which spaces, "
                  "capitals and the encoding count",
                  bucket.address().url()));
}

Error foreign_prefix(Bucket& bucket, const std::string& name) {
  return Error::refused(
      ENOTEMPTY, fmt::format("the prefix is not empty and is not a dictfs store: it holds {}; "
                             "name another prefix",
                             bucket.url_of(name)));
}

std::vector<Numbered> require_keys(Bucket& bucket) {
  std::vector<Numbered> keys = list_numbered(bucket, kKeysFolder);
  if (!keys.empty()) return keys;
  const auto others = bucket.list("", "", 1);
  if (others.empty()) {
    throw Error::refused(ENOENT, fmt::format("there is no dictfs store at {}; check the prefix",
                                             bucket.address().url()));
  }
  if (!others[0].name.starts_with("manifests/")) throw foreign_prefix(bucket, others[0].name);
  throw Error::corruption(
      fmt::format("the store's key is missing from {}", bucket.url_of(kKeysFolder)));
}

void probe_conditional_put(Bucket& bucket) {
  const std::string name = kProbesFolder + to_hex(new_object_id());
  const bool obeys = bucket.create(name, new_object_id()) && !bucket.create(name, new_object_id());
  bucket.remove(name);
  if (obeys) return;
  throw Error::refused(ENOTSUP,
                       fmt::format("{} ignores conditional PUT (If-None-Match), so it cannot keep "
                                   "a second writer out; use a server that honours it",
                                   bucket.server().endpoint));
}

}  // namespace

WrappedKey WrappedKey::decode(ByteView body) {
  ByteReader in(body);
  if (in.varint() != kKeyVersion)
    throw Error::refused(ENOTSUP,
                         "the bucket has a newer format than this dictfs reads; upgrade dictfs");
  const WrappedKey key{in.varint(kMaxPasses), in.varint(kMaxMemoryMiB) * kMiB, in.bytes(kSaltBytes),
                       in.bytes(sizeof(Secret) + kTagBytes)};
  ByteReader::require(key.passes > 0 && key.memory_bytes > 0,
                      "the key in the bucket has been altered");
  return key;
}

std::string numbered_name(std::string_view folder, uint64_t number) {
  return fmt::format("{}{:020}", folder, number);
}

std::vector<Numbered> list_numbered(Bucket& bucket, std::string_view folder, uint64_t first) {
  std::vector<Numbered> found;
  for (const auto& [name, age] :
       bucket.list(std::string(folder), first > 0 ? numbered_name(folder, first - 1) : "")) {
    const auto number = parse_number(name.substr(std::min(name.size(), folder.size())));
    if (number && *number >= first && name == numbered_name(folder, *number))
      found.push_back({*number, age});
  }
  std::ranges::sort(found, {}, &Numbered::number);
  return found;
}

Secret unlock(Bucket& bucket, std::string_view passphrase) {
  return unwrap(bucket, require_keys(bucket).back().number, passphrase);
}

Secret create_key(Bucket& bucket, std::string_view passphrase) {
  const std::string name = numbered_name(kKeysFolder, 1);
  const auto present = bucket.list("", "", 1);
  for (const Bucket::Listed& one : present) {
    if (one.name.starts_with("manifests/") && present[0].name.starts_with(kKeysFolder)) {
      throw Error::refused(
          EEXIST, fmt::format("{} holds a dictfs store already; use \"dictfs remote open\", "
                              "or name another prefix",
                              bucket.address().url()));
    }
    // An empty name is the mark that consoles leave for a folder.
    if (!one.name.empty() && one.name != name && !one.name.starts_with(kProbesFolder))
      throw foreign_prefix(bucket, one.name);
  }
  probe_conditional_put(bucket);
  Secret master_key{};
  fill_randomly(master_key);
  return bucket.create(name, wrap(master_key, passphrase)) ? master_key
                                                           : unwrap(bucket, 1, passphrase);
}

std::optional<std::string> find_key_fault(Bucket& bucket) {
  try {
    get_key(bucket, require_keys(bucket).back().number);
    return std::nullopt;
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    return error.what();
  }
}

void replace_key(Bucket& bucket, const Secret& master_key, std::string_view passphrase) {
  const std::vector<Numbered> keys = list_numbered(bucket, kKeysFolder);
  const uint64_t next = keys.empty() ? 1 : keys.back().number + 1;
  if (!bucket.create(numbered_name(kKeysFolder, next), wrap(master_key, passphrase)))
    throw Error::refused(EBUSY, "somebody else has just changed the passphrase");
  for (const Numbered& key : keys) bucket.remove(numbered_name(kKeysFolder, key.number));
}

void change_passphrase(Bucket& bucket, std::string_view old_one, std::string_view new_one) {
  const std::vector<Numbered> keys = require_keys(bucket);
  const uint64_t newest = keys.back().number;
  std::optional<Secret> master_key;
  try {
    master_key = unwrap(bucket, newest, old_one);
  } catch (const Error& error) {
    // A change that was cut off has left both keys, and this call finishes it.
    if (error.code() != EKEYREJECTED || keys.size() == 1) throw;
    master_key = unwrap(bucket, newest, new_one);
  }
  replace_key(bucket, *master_key, new_one);
}

}  // namespace dictfs::store::remote
