// Where the server is and who we are to it: from the environment and the AWS files, and from
// nowhere else.
#pragma once

#include <chrono>
#include <string>

namespace dictfs::store::remote {

// s3://BUCKET/PREFIX
struct Address {
  std::string bucket;
  std::string prefix;  // Empty, or it ends with a slash.

  // Throws a refusal (EINVAL).
  static Address parse(std::string_view url);
  std::string url() const { return "s3://" + bucket + "/" + prefix.substr(0, prefix.size() - 1); }
};

// What a store remembers, so that a mount needs only credentials. Empty values are unknown.
struct Server {
  std::string endpoint;
  std::string region;
  std::string addressing;  // "path", "virtual" or "auto".
  std::string ca_bundle;
};

struct Credentials {
  std::string access_key;
  std::string secret_key;
  std::string session_token;
};

// Takes the environment as it is when made. Reads the files anew at each call.
class Profile {
 public:
  Profile();

  // The environment goes before `saved`, and that before the files. Throws a refusal if none of
  // them has an endpoint.
  Server server(const Server& saved) const;
  // Throws a refusal (EACCES) if there are none.
  Credentials credentials() const;
  // For how long a request may stall, and for how long it is tried again.
  std::chrono::seconds patience() const { return patience_; }

 private:
  std::string name_;
  std::string credentials_path_;
  std::string config_path_;
  Server server_;
  Credentials credentials_;
  std::chrono::seconds patience_{15};
};

}  // namespace dictfs::store::remote
