// What remote stores take from libraries that a build may lack. Such a build has no_libraries.cpp
// in the place of crypto.cpp, http.cpp and xml.cpp, and every call is a refusal (ENOTSUP).
#pragma once

#include <array>
#include <chrono>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/bytes.h"

namespace dictfs::store::remote {

// Call it before any of the others.
void require_libraries();

// libsodium, and OpenSSL for its quicker SHA-256.

using Secret = std::array<uint8_t, 32>;
inline constexpr size_t kTagBytes = 16;
inline constexpr size_t kSaltBytes = 16;

void fill_randomly(MutableBytes out);
Secret sha256(ByteView bytes);
Secret hmac_sha256(ByteView key, ByteView bytes);
// Keyed BLAKE2b.
Secret derive_key(const Secret& parent, ByteView label);
// Argon2id.
Secret stretch(std::string_view passphrase, ByteView salt, uint64_t passes, uint64_t memory_bytes);
// XChaCha20-Poly1305. The pair of `key` and `place`, the nonce, must be used for one text only.
// `out` is kTagBytes longer than `plain`. In both calls, it may start where the input does.
void encrypt(const Secret& key, uint64_t place, ByteView plain, MutableBytes out);
// False if `sealed` is not what encrypt() made with that key and place.
bool decrypt(const Secret& key, uint64_t place, ByteView sealed, MutableBytes out);

// libcurl.

using Headers = std::map<std::string, std::string>;  // Names are in lower case.

struct HttpRequest {
  std::string method;
  std::string url;
  Headers headers;
  ByteView body;
  size_t max_reply_bytes = 0;
};

struct HttpReply {
  int status = 0;  // 0 if no whole reply came; `fault` then says why.
  std::string fault;
  bool is_lasting = false;  // Trying again would meet the same fault.
  Headers headers;
  Bytes body;
};

struct HttpSettings {
  std::string ca_bundle;
  bool is_loopback = false;        // Then no proxy is asked.
  std::chrono::seconds patience;   // With a connection on which nothing moves.
  std::function<bool()> gives_up;  // Asked at least once a second during a request.
};

// Keeps its connections open, verifies TLS and follows no redirection. Thread-safe.
class HttpClient {
 public:
  virtual ~HttpClient() = default;
  virtual HttpReply send(const HttpRequest& request) = 0;
};
std::unique_ptr<HttpClient> make_http_client(HttpSettings settings);

// Expat.

// The text of each element that has no other inside it, in order, with its path: "Error/Code".
using XmlLeaves = std::vector<std::pair<std::string, std::string>>;
// Nothing if it is not XML.
std::optional<XmlLeaves> parse_xml(ByteView document);

}  // namespace dictfs::store::remote
