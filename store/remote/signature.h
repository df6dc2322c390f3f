// AWS Signature Version 4, for S3.
#pragma once

#include <ctime>

#include "store/remote/libraries.h"
#include "store/remote/profile.h"

namespace dictfs::store::remote {

std::string to_hex(ByteView bytes);
// Escapes all but letters, digits, "-._~" and the characters in `kept`.
std::string uri_encode(std::string_view text, std::string_view kept = "");

struct Signable {
  std::string method;
  std::string path;   // Encoded.
  std::string query;  // Encoded, in order of names, and each name with a "=".
  Headers headers;    // With "host". All are signed.
  Secret body_hash;
};

// The request's headers, and those that authorize it.
Headers sign(const Signable& request, const Credentials& credentials, const std::string& region,
             std::time_t now);

}  // namespace dictfs::store::remote
