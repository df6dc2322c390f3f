#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <sodium.h>

#include <cerrno>

#include "base/serial.h"
#include "store/remote/libraries.h"

namespace dictfs::store::remote {
namespace {

using Nonce = std::array<uint8_t, crypto_aead_xchacha20poly1305_ietf_NPUBBYTES>;
static_assert(kTagBytes == crypto_aead_xchacha20poly1305_ietf_ABYTES);
static_assert(kSaltBytes == crypto_pwhash_SALTBYTES);

Nonce nonce_of(uint64_t place) {
  Nonce nonce{};
  put_fixed(MutableBytes(nonce).first(8), place);
  return nonce;
}

}  // namespace

void require_libraries() {
  if (sodium_init() < 0) throw Error::refused(ENOTSUP, "libsodium cannot start");
}

void fill_randomly(MutableBytes out) {
  randombytes_buf(out.data(), out.size());
}

Secret sha256(ByteView bytes) {
  Secret digest{};
  if (EVP_Digest(bytes.data(), bytes.size(), digest.data(), nullptr, EVP_sha256(), nullptr) != 1)
    throw Error::refused(ENOTSUP, "OpenSSL does not offer SHA-256");
  return digest;
}

Secret hmac_sha256(ByteView key, ByteView bytes) {
  Secret digest{};
  if (HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), bytes.data(), bytes.size(),
           digest.data(), nullptr) == nullptr) {
    throw Error::refused(ENOTSUP, "OpenSSL does not offer HMAC-SHA256");
  }
  return digest;
}

Secret derive_key(const Secret& parent, ByteView label) {
  Secret key{};
  crypto_generichash(key.data(), key.size(), label.data(), label.size(), parent.data(),
                     parent.size());
  return key;
}

Secret stretch(std::string_view passphrase, ByteView salt, uint64_t passes, uint64_t memory_bytes) {
  DICTFS_ASSERT(salt.size() == kSaltBytes);
  Secret key{};
  if (crypto_pwhash(key.data(), key.size(), passphrase.data(), passphrase.size(), salt.data(),
                    passes, memory_bytes, crypto_pwhash_ALG_ARGON2ID13) != 0) {
    throw Error::io(ENOMEM, "cannot make a key of the passphrase");
  }
  return key;
}

void encrypt(const Secret& key, uint64_t place, ByteView plain, MutableBytes out) {
  DICTFS_ASSERT(out.size() == plain.size() + kTagBytes);
  crypto_aead_xchacha20poly1305_ietf_encrypt(out.data(), nullptr, plain.data(), plain.size(),
                                             nullptr, 0, nullptr, nonce_of(place).data(),
                                             key.data());
}

bool decrypt(const Secret& key, uint64_t place, ByteView sealed, MutableBytes out) {
  DICTFS_ASSERT(sealed.size() == out.size() + kTagBytes);
  return crypto_aead_xchacha20poly1305_ietf_decrypt(out.data(), nullptr, nullptr, sealed.data(),
                                                    sealed.size(), nullptr, 0,
                                                    nonce_of(place).data(), key.data()) == 0;
}

}  // namespace dictfs::store::remote
