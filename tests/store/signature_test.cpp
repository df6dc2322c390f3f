#include "store/remote/signature.h"

#include <gtest/gtest.h>

namespace dictfs::store::remote {
namespace {

// The examples of Amazon's guide to Signature Version 4 for S3, which are all of 24 May 2013.
std::string signature_of(Signable request, std::string_view body = "") {
  constexpr std::time_t kMoment = 1369353600;
  request.headers["host"] = "examplebucket.s3.amazonaws.com";
  request.body_hash = sha256(as_bytes(body));
  const Credentials example{"AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"};
  const std::string line = sign(request, example, "us-east-1", kMoment).at("authorization");
  return line.substr(line.rfind('=') + 1);
}

TEST(Signature, MatchesThePublishedExamples) {
  EXPECT_EQ(signature_of({"GET", "/test.txt", "", {{"range", "bytes=0-9"}}}),
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41");
  EXPECT_EQ(signature_of({"GET", "/", "max-keys=2&prefix=J"}),
            "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7");
  const Headers headers{{"date", "Fri, 24 May 2013 00:00:00 GMT"},
                        {"x-amz-storage-class", "REDUCED_REDUNDANCY"}};
  EXPECT_EQ(signature_of({"PUT", uri_encode("/test$file.text", "/"), "", headers},
                         "Welcome to Amazon S3."),
            "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd");
}

TEST(Signature, CoversTheSessionToken) {
  const Headers headers =
      sign({"GET", "/", "", {{"host", "localhost"}}}, {"id", "secret", "token"}, "region", 0);
  EXPECT_EQ(headers.at("x-amz-security-token"), "token");
  EXPECT_NE(headers.at("authorization").find(";x-amz-security-token,"), std::string::npos);
}

}  // namespace
}  // namespace dictfs::store::remote
