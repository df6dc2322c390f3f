#pragma once

#include <atomic>
#include <ctime>

#include "base/error.h"
#include "base/mutex.h"
#include "store/remote/libraries.h"
#include "store/remote/profile.h"

namespace dictfs::store::remote {

// The objects under one prefix of an S3 bucket. Names are relative to the prefix. Thread-safe.
//
// A request that may succeed later is tried again for a bounded time. Every failure is a refusal
// that names its cause, and never passes for damage.
class Bucket {
 public:
  using Clock = std::chrono::steady_clock;

  // Sends nothing, and looks for no credentials yet.
  Bucket(Address address, const Server& saved);

  const Address& address() const { return address_; }
  const Server& server() const { return server_; }
  std::chrono::seconds patience() const { return profile_.patience(); }
  std::string url_of(const std::string& name) const;
  // From then on, requests end with ECANCELED.
  void give_up_at(Clock::time_point deadline) { deadline_ = deadline; }

  // These give nothing for a missing object. The second gives less at the object's end.
  std::optional<Bytes> get(const std::string& name, size_t max_bytes);
  std::optional<Bytes> get_range(const std::string& name, uint64_t offset, size_t length);
  void put(const std::string& name, ByteView bytes);
  // Puts it unless the name is taken. False if it is taken by other bytes than these.
  bool create(const std::string& name, ByteView bytes);
  // A missing object is not an error.
  void remove(const std::string& name);

  struct Listed {
    std::string name;
    int64_t age_seconds = 0;  // By the server's clock.
  };
  // In order, those that begin with `start` and come after `after`. Stops at `enough` or more.
  std::vector<Listed> list(const std::string& start, const std::string& after = "",
                           size_t enough = SIZE_MAX);

 private:
  struct Request {
    std::string method;
    std::optional<std::string> name;  // Nothing for the bucket itself.
    std::string query;
    Headers headers;
    ByteView body;
    size_t max_reply_bytes = 0;
  };

  HttpReply send(const Request& request);
  Credentials credentials(bool afresh);
  std::optional<Bytes> content_of(HttpReply reply, const std::string& name) const;
  Error refusal(const HttpReply& reply, const std::string& action) const;

  const Address address_;
  const Profile profile_;
  const Server server_;
  std::string scheme_;
  std::string host_;
  std::string root_;  // The bucket's path.
  std::atomic<Clock::time_point> deadline_{Clock::time_point::max()};
  std::unique_ptr<HttpClient> http_;
  Mutex mutex_;
  std::optional<Credentials> credentials_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store::remote
