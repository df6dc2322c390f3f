#include <curl/curl.h>

#include <algorithm>
#include <cctype>
#include <cerrno>

#include "base/error.h"
#include "base/mutex.h"
#include "store/remote/libraries.h"

namespace dictfs::store::remote {
namespace {

using Clock = std::chrono::steady_clock;
using Handle = std::unique_ptr<CURL, decltype(&curl_easy_cleanup)>;

constexpr long kBufferBytes = 256 * kKiB;
// Even the reply to a small request may be a page that tells of an error.
constexpr size_t kErrorPageBytes = 64 * kKiB;
// A connection that moves less than this within the patience counts as stalled.
constexpr curl_off_t kLeastMovedBytes = 4 * kKiB;

struct Transfer {
  const HttpRequest& request;
  const HttpSettings& settings;
  HttpReply reply;
  curl_off_t moved_bytes = 0;
  Clock::time_point moved_at = Clock::now();
};

size_t on_body(char* bytes, size_t /*one*/, size_t count, void* data) {
  auto& [request, settings, reply, moved_bytes, moved_at] = *static_cast<Transfer*>(data);
  if (reply.body.size() + count > request.max_reply_bytes + kErrorPageBytes) {
    reply.fault = "the server sends more than was asked for";
    reply.is_lasting = true;
    return 0;
  }
  const ByteView part = as_bytes({bytes, count});
  reply.body.insert(reply.body.end(), part.begin(), part.end());
  return count;
}

size_t on_header(char* bytes, size_t /*one*/, size_t count, void* data) {
  Transfer& transfer = *static_cast<Transfer*>(data);
  const std::string_view line(bytes, count);
  const size_t colon = line.find(':');
  if (colon == std::string_view::npos) return count;
  const size_t first = line.find_first_not_of(" \t\r\n", colon + 1);
  if (first == std::string_view::npos) return count;
  std::string name(line.substr(0, colon));
  for (char& letter : name) letter = static_cast<char>(std::tolower(static_cast<uint8_t>(letter)));
  const std::string value(line.substr(first, line.find_last_not_of(" \t\r\n") + 1 - first));
  if (name == "content-length") {
    transfer.reply.body.reserve(std::min<size_t>(std::strtoull(value.c_str(), nullptr, 10),
                                                 transfer.request.max_reply_bytes));
  }
  transfer.reply.headers[name] = value;
  return count;
}

int on_progress(void* data, curl_off_t /*down_total*/, curl_off_t down, curl_off_t /*up_total*/,
                curl_off_t up) {
  Transfer& transfer = *static_cast<Transfer*>(data);
  if (down + up >= transfer.moved_bytes + kLeastMovedBytes) {
    transfer.moved_bytes = down + up;
    transfer.moved_at = Clock::now();
  }
  if (Clock::now() < transfer.moved_at + transfer.settings.patience &&
      !transfer.settings.gives_up())
    return 0;
  transfer.reply.fault = "the request timed out";
  return 1;
}

bool is_lasting(CURLcode code) {
  return code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE ||
         code == CURLE_URL_MALFORMAT || code == CURLE_UNSUPPORTED_PROTOCOL;
}

void set_method(CURL* curl, const HttpRequest& request) {
  curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, request.method.c_str());
  if (request.method != "PUT") return;
  curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, static_cast<curl_off_t>(request.body.size()));
  curl_easy_setopt(curl, CURLOPT_POSTFIELDS,
                   request.body.empty() ? "" : as_text(request.body).data());
}

class CurlClient final : public HttpClient {
 public:
  explicit CurlClient(HttpSettings settings) : settings_(std::move(settings)) {}

  HttpReply send(const HttpRequest& request) override {
    Handle handle = take_handle();
    CURL* curl = handle.get();
    std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)> lines(
        curl_slist_append(nullptr, "Expect:"), curl_slist_free_all);
    for (const auto& [name, value] : request.headers) {
      if (!lines ||
          curl_slist_append(lines.get(), std::string(name).append(": ").append(value).c_str()) ==
              nullptr)
        throw std::bad_alloc();
    }
    Transfer transfer{request, settings_};
    std::array<char, CURL_ERROR_SIZE> message{};
    configure(curl, transfer);
    set_method(curl, request);
    curl_easy_setopt(curl, CURLOPT_URL, request.url.c_str());
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, lines.get());
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, message.data());

    const CURLcode code = curl_easy_perform(curl);
    HttpReply reply = std::move(transfer.reply);
    if (code == CURLE_OK) {
      long status = 0;
      curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &status);
      reply.status = static_cast<int>(status);
    } else if (reply.fault.empty()) {
      reply.fault = message[0] != 0 ? message.data() : curl_easy_strerror(code);
      reply.is_lasting = is_lasting(code);
      if (code == CURLE_PEER_FAILED_VERIFICATION)
        reply.fault += " (AWS_CA_BUNDLE can name the certificates to trust)";
    }
    curl_easy_reset(curl);  // Its connection stays open.
    const Lock lock(mutex_);
    idle_.push_back(std::move(handle));
    return reply;
  }

 private:
  Handle take_handle() {
    const Lock lock(mutex_);
    if (idle_.empty()) idle_.emplace_back(curl_easy_init(), curl_easy_cleanup);
    Handle handle = std::move(idle_.back());
    idle_.pop_back();
    if (!handle) throw std::bad_alloc();
    return handle;
  }

  void configure(CURL* curl, Transfer& transfer) const {
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, static_cast<long>(CURL_HTTP_VERSION_1_1));
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "dictfs/" DICTFS_VERSION);
    curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, kBufferBytes);
    curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, kBufferBytes);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, static_cast<long>(settings_.patience.count()));
    if (settings_.is_loopback) curl_easy_setopt(curl, CURLOPT_PROXY, "");
    if (!settings_.ca_bundle.empty()) {
      curl_easy_setopt(curl, CURLOPT_CAINFO, settings_.ca_bundle.c_str());
      curl_easy_setopt(curl, CURLOPT_CAPATH, nullptr);
    }
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer);
    curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(curl, CURLOPT_HEADERDATA, &transfer);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
    curl_easy_setopt(curl, CURLOPT_XFERINFODATA, &transfer);
  }

  const HttpSettings settings_;
  Mutex mutex_;
  std::vector<Handle> idle_ GUARDED_BY(mutex_);  // Each keeps one connection.
};

}  // namespace

std::unique_ptr<HttpClient> make_http_client(HttpSettings settings) {
  static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  if (started != CURLE_OK) throw Error::refused(ENOTSUP, "libcurl cannot start");
  return std::make_unique<CurlClient>(std::move(settings));
}

}  // namespace dictfs::store::remote
