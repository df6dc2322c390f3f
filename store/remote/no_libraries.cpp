#include <cerrno>

#include "base/error.h"
#include "store/remote/libraries.h"

namespace dictfs::store::remote {
namespace {

[[noreturn]] void refuse() {
  throw Error::refused(ENOTSUP,
                       "this dictfs was built without remote stores; build it with libcurl, "
                       "libsodium, OpenSSL and Expat installed");
}

}  // namespace

void require_libraries() {
  refuse();
}
void fill_randomly(MutableBytes /*out*/) {
  refuse();
}
Secret sha256(ByteView /*bytes*/) {
  refuse();
}
Secret hmac_sha256(ByteView /*key*/, ByteView /*bytes*/) {
  refuse();
}
Secret derive_key(const Secret& /*parent*/, ByteView /*label*/) {
  refuse();
}
Secret stretch(std::string_view /*passphrase*/, ByteView /*salt*/, uint64_t /*passes*/,
               uint64_t /*memory_bytes*/) {
  refuse();
}
void encrypt(const Secret& /*key*/, uint64_t /*place*/, ByteView /*plain*/, MutableBytes /*out*/) {
  refuse();
}
bool decrypt(const Secret& /*key*/, uint64_t /*place*/, ByteView /*sealed*/, MutableBytes /*out*/) {
  refuse();
}
// NOLINTNEXTLINE(performance-unnecessary-value-param)
std::unique_ptr<HttpClient> make_http_client(HttpSettings /*settings*/) {
  refuse();
}
std::optional<XmlLeaves> parse_xml(ByteView /*document*/) {
  refuse();
}

}  // namespace dictfs::store::remote
