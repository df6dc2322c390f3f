#include "store/remote/bucket.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <random>
#include <thread>
#include <utility>

#include "store/remote/signature.h"

namespace dictfs::store::remote {
namespace {

using namespace std::chrono_literals;

constexpr int kMaxAttempts = 8;
constexpr std::chrono::milliseconds kFirstPause = 50ms;
constexpr std::chrono::milliseconds kLongestPause = 2s;
constexpr size_t kMaxListingBytes = 8 * kMiB;
constexpr std::time_t kMaxSkewSeconds = 600;

std::string leaf(const XmlLeaves& leaves, std::string_view path) {
  const auto found = std::ranges::find(leaves, path, &XmlLeaves::value_type::first);
  return found == leaves.end() ? "" : found->second;
}

std::string error_code(const HttpReply& reply) {
  return leaf(parse_xml(reply.body).value_or(XmlLeaves()), "Error/Code");
}

std::string header(const HttpReply& reply, const std::string& name) {
  const auto found = reply.headers.find(name);
  return found == reply.headers.end() ? "" : found->second;
}

std::optional<std::time_t> parse_time(const std::string& text, const char* form) {
  std::tm parts{};
  if (strptime(text.c_str(), form, &parts) == nullptr) return std::nullopt;
  return timegm(&parts);
}

std::time_t server_time(const HttpReply& reply) {
  return parse_time(header(reply, "date"), "%a, %d %b %Y %H:%M:%S").value_or(std::time(nullptr));
}

bool is_success(const HttpReply& reply) {
  return reply.status / 100 == 2;
}

bool is_missing(const HttpReply& reply) {
  return reply.status == 404 && error_code(reply) == "NoSuchKey";
}

bool may_pass(const HttpReply& reply) {
  if (reply.status == 0) return !reply.is_lasting;
  if (reply.status == 400) {
    const std::string code = error_code(reply);
    return code == "RequestTimeout" || code == "IncompleteBody" ||
           code == "XAmzContentSHA256Mismatch";
  }
  return reply.status == 408 || reply.status == 409 || reply.status == 429 ||
         (reply.status >= 500 && reply.status != 501);
}

std::chrono::milliseconds pause_before(int attempt) {
  thread_local std::minstd_rand random(std::random_device{}());
  const auto most = std::min(kFirstPause * (1 << (attempt - 1)), kLongestPause).count();
  return std::chrono::milliseconds(std::uniform_int_distribution<int64_t>(most / 2, most)(random));
}

bool is_loopback(std::string_view host) {
  const std::string_view name = host.substr(0, host.rfind(':'));
  const bool is_number = name.find_first_not_of("0123456789.") == std::string_view::npos;
  return (is_number && name.starts_with("127.")) || host.starts_with("[::1]") ||
         name == "localhost" || name.ends_with(".localhost");
}

}  // namespace

Bucket::Bucket(Address address, const Server& saved)
    : address_(std::move(address)), server_(profile_.server(saved)) {
  require_libraries();
  const std::string& endpoint = server_.endpoint;
  scheme_ = endpoint.starts_with("https://") ? "https://" : "http://";
  const std::string rest = endpoint.starts_with(scheme_) ? endpoint.substr(scheme_.size()) : "";
  host_ = rest.substr(0, rest.find('/'));
  // It is not quoted, as it may hold a password.
  if (host_.empty() || rest.find_first_of("@?#") != std::string::npos) {
    throw Error::refused(EINVAL,
                         "the endpoint is not of the form https://HOST[:PORT] or "
                         "http://HOST[:PORT]; check AWS_ENDPOINT_URL");
  }
  root_ = rest.substr(host_.size());
  root_.erase(root_.find_last_not_of('/') + 1);
  http_ = make_http_client({server_.ca_bundle, is_loopback(host_), patience(),
                            [this] { return Clock::now() >= deadline_.load(); }});
  // No certificate covers a bucket's name with dots in it.
  const bool prefers_host =
      host_.ends_with(".amazonaws.com") && address_.bucket.find('.') == std::string::npos;
  if (server_.addressing == "virtual" || (server_.addressing == "auto" && prefers_host)) {
    host_ = address_.bucket + "." + host_;
  } else {
    root_ += "/" + address_.bucket;
  }
}

std::string Bucket::url_of(const std::string& name) const {
  return fmt::format("s3://{}/{}{}", address_.bucket, address_.prefix, name);
}

Credentials Bucket::credentials(bool afresh) {
  const Lock lock(mutex_);
  if (afresh || !credentials_) credentials_ = profile_.credentials();
  return *credentials_;
}

HttpReply Bucket::send(const Request& request) {
  Signable signable{request.method, root_, request.query, request.headers, sha256(request.body)};
  if (request.name || root_.empty()) signable.path += "/";
  if (request.name) signable.path += uri_encode(address_.prefix + *request.name, "/");
  signable.headers["host"] = host_;
  if (request.method == "PUT") signable.headers["content-type"] = "application/octet-stream";
  const std::string url =
      scheme_ + host_ + signable.path + (request.query.empty() ? "" : "?") + request.query;
  Credentials used = credentials(false);
  const auto last_start = Clock::now() + patience();
  for (int attempt = 1;; ++attempt) {
    if (Clock::now() >= deadline_.load())
      throw Error::refused(ECANCELED, "the time for uploading is up");
    HttpReply reply =
        http_->send({request.method, url, sign(signable, used, server_.region, std::time(nullptr)),
                     request.body, request.max_reply_bytes});
    if (attempt == kMaxAttempts) return reply;
    if (reply.status == 400 || reply.status == 403) {
      // Short-lived keys are renewed in their file.
      const Credentials old = std::exchange(used, credentials(true));
      if (old.secret_key != used.secret_key || old.session_token != used.session_token) continue;
    }
    const auto pause = pause_before(attempt);
    if (!may_pass(reply) || Clock::now() + pause > last_start) return reply;
    std::this_thread::sleep_for(pause);
  }
}

Error Bucket::refusal(const HttpReply& reply, const std::string& action) const {
  const std::string& endpoint = server_.endpoint;
  if (reply.status == 0)
    return Error::refused(EHOSTUNREACH,
                          fmt::format("the server {} is unreachable: {}", endpoint, reply.fault));
  const XmlLeaves leaves = parse_xml(reply.body).value_or(XmlLeaves());
  const std::string code = leaf(leaves, "Error/Code");
  const std::time_t skew = std::time(nullptr) - server_time(reply);
  if (code == "RequestTimeTooSkewed" || (reply.status == 403 && std::abs(skew) > kMaxSkewSeconds)) {
    return Error::refused(
        EACCES,
        fmt::format("this machine's clock is {} minutes {} that of {}, which "
                    "refuses its requests; set the clock",
                    (std::abs(skew) + 30) / 60, skew > 0 ? "ahead of" : "behind", endpoint));
  }
  if (code == "NoSuchBucket") {
    return Error::refused(ENXIO,
                          fmt::format("there is no bucket \"{}\" at {}; check its name, or make it",
                                      address_.bucket, endpoint));
  }
  std::string advice =
      may_pass(reply) ? "try again later" : "check that the endpoint is an S3 server";
  if (reply.status == 401 || reply.status == 403)
    advice = "check the credentials and what they may do";
  if (code == "InvalidAccessKeyId") advice = "it does not know the access key in the credentials";
  if (code == "SignatureDoesNotMatch") advice = "the secret key in the credentials is wrong";
  if (code == "ExpiredToken" || code == "InvalidToken")
    advice = "renew the credentials' session token";
  if (reply.status / 100 == 3 || code == "AuthorizationHeaderMalformed") {
    const std::string region = leaf(leaves, "Error/Region") + header(reply, "x-amz-bucket-region");
    advice = "check the endpoint and AWS_REGION";
    if (!region.empty()) advice += ", as the bucket is in " + region;
  }
  // The server's own message is left out, as it may quote the credentials.
  return Error::refused(
      may_pass(reply) ? EHOSTUNREACH : EACCES,
      fmt::format("{} answered {}{}{} when asked to {}; {}", endpoint, reply.status,
                  code.empty() ? "" : " ", code.substr(0, 64), action, advice));
}

std::optional<Bytes> Bucket::content_of(HttpReply reply, const std::string& name) const {
  if (is_missing(reply)) return std::nullopt;
  if (!is_success(reply)) throw refusal(reply, "send " + url_of(name));
  return std::move(reply.body);
}

std::optional<Bytes> Bucket::get(const std::string& name, size_t max_bytes) {
  return content_of(send({.method = "GET", .name = name, .max_reply_bytes = max_bytes}), name);
}

std::optional<Bytes> Bucket::get_range(const std::string& name, uint64_t offset, size_t length) {
  HttpReply reply =
      send({.method = "GET",
            .name = name,
            .headers = {{"range", fmt::format("bytes={}-{}", offset, offset + length - 1)}},
            .max_reply_bytes = length});
  if (reply.status == 416) return Bytes();
  if (reply.status == 200 && offset > 0) {
    throw Error::refused(
        ENOTSUP,
        fmt::format("{} ignores the range of a request, which dictfs needs", server_.endpoint));
  }
  return content_of(std::move(reply), name);
}

void Bucket::put(const std::string& name, ByteView bytes) {
  const HttpReply reply = send({.method = "PUT", .name = name, .body = bytes});
  if (!is_success(reply)) throw refusal(reply, "store " + url_of(name));
}

bool Bucket::create(const std::string& name, ByteView bytes) {
  const HttpReply reply =
      send({.method = "PUT", .name = name, .headers = {{"if-none-match", "*"}}, .body = bytes});
  if (is_success(reply)) return true;
  if (reply.status == 501) {
    throw Error::refused(ENOTSUP, fmt::format("{} does not offer conditional PUT (If-None-Match), "
                                              "which dictfs needs",
                                              server_.endpoint));
  }
  if (reply.status != 412) throw refusal(reply, "store " + url_of(name));
  // An earlier attempt may have got through, and only its reply have been lost.
  const auto present = get_range(name, 0, bytes.size() + 1);
  return present && std::ranges::equal(*present, bytes);
}

void Bucket::remove(const std::string& name) {
  const HttpReply reply = send({.method = "DELETE", .name = name});
  if (!is_success(reply) && !is_missing(reply)) throw refusal(reply, "delete " + url_of(name));
}

std::vector<Bucket::Listed> Bucket::list(const std::string& start, const std::string& after,
                                         size_t enough) {
  std::vector<Listed> found;
  for (std::string token;;) {
    std::string query = token.empty() ? "" : "continuation-token=" + uri_encode(token) + "&";
    query += "list-type=2&max-keys=1000&prefix=" + uri_encode(address_.prefix + start);
    if (token.empty() && !after.empty())
      query += "&start-after=" + uri_encode(address_.prefix + after);
    const HttpReply reply =
        send({.method = "GET", .query = query, .max_reply_bytes = kMaxListingBytes});
    const XmlLeaves leaves = parse_xml(reply.body).value_or(XmlLeaves());
    const std::string is_truncated = leaf(leaves, "ListBucketResult/IsTruncated");
    const std::string previous =
        std::exchange(token, leaf(leaves, "ListBucketResult/NextContinuationToken"));
    const bool is_stuck = is_truncated == "true" && (token.empty() || token == previous);
    if (!is_success(reply) || is_truncated.empty() || is_stuck)
      throw refusal(reply, "list " + url_of(start));
    const std::time_t now = server_time(reply);
    size_t dated = found.size();
    std::vector<int64_t> ages;
    for (const auto& [path, text] : leaves) {
      if (path == "ListBucketResult/Contents/Key")
        found.push_back({text.substr(std::min(text.size(), address_.prefix.size()))});
      if (path == "ListBucketResult/Contents/LastModified")
        ages.push_back(now - parse_time(text, "%Y-%m-%dT%H:%M:%S").value_or(now));
    }
    if (ages.size() != found.size() - dated) ages.clear();
    for (const int64_t age : ages) found[dated++].age_seconds = std::max<int64_t>(age, 0);
    if (is_truncated != "true" || found.size() >= enough) return found;
  }
}

}  // namespace dictfs::store::remote
