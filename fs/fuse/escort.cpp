#include "fs/fuse/escort.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <system_error>

#include "base/descriptor.h"

namespace dictfs::fs::fuse {
namespace {

using namespace std::chrono_literals;

constexpr auto kLateReply = 300us;
// The pause after a late reply. It doubles for as long as the escort keeps failing soon again.
constexpr auto kShortestRest = 4ms;
constexpr auto kLongestRest = 1s;
constexpr auto kProvenAfter = 10ms;

// Those of the main thread, which is never pinned, and which taskset changes.
cpu_set_t allowed_cores() {
  cpu_set_t cores{};
  sched_getaffinity(getpid(), sizeof cores, &cores);
  return cores;
}

// gettid() without a system call.
pid_t this_thread_id() {
  thread_local const pid_t id = gettid();
  return id;
}

}  // namespace

std::optional<int> last_core_of(pid_t thread) {
  constexpr int kFieldsAfterName = 37;
  const std::string path = fmt::format("/proc/{0}/task/{0}/stat", thread);
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, 1024> buffer;
  const ssize_t length = file ? read(file.get(), buffer.data(), buffer.size()) : 0;
  const std::string_view line(buffer.data(), std::max<ssize_t>(length, 0));
  size_t at = line.rfind(')');
  for (int field = 0; field < kFieldsAfterName && at != std::string_view::npos; ++field) {
    at = line.find(' ', at + 1);
  }
  if (at == std::string_view::npos) return std::nullopt;
  int core = 0;
  const auto parsed = std::from_chars(line.data() + at + 1, line.data() + line.size(), core);
  return parsed.ec == std::errc() ? std::optional(core) : std::nullopt;
}

bool Escort::check(Clock::time_point now) {
  if (server_ != 0 && courier_->flush(now - kLateReply)) {
    end();
    rest_ = now - rest_end_ > kProvenAfter + rest_
                ? kShortestRest
                : std::clamp<Clock::duration>(2 * rest_, kShortestRest, kLongestRest);
    rest_end_ = now + rest_;
  }
  return now >= rest_end_;
}

bool Escort::has_courier() {
  try {
    if (!courier_) courier_.emplace(device_);
  } catch (const std::system_error&) {
    return false;
  }
  return courier_->thread_id() != 0;
}

bool Escort::pin(pid_t server, const cpu_set_t& cores) {
  const bool courier_moved = sched_setaffinity(courier_->thread_id(), sizeof cores, &cores) == 0;
  return sched_setaffinity(server, sizeof cores, &cores) == 0 && courier_moved;
}

void Escort::follow(int core) {
  const pid_t server = this_thread_id();
  if (server != server_) end();
  if (server == server_ && core == core_) return;
  const cpu_set_t allowed = allowed_cores();
  cpu_set_t one{};
  CPU_SET(core, &one);
  if (CPU_COUNT(&allowed) < 2 || !CPU_ISSET(core, &allowed) || !has_courier()) {
    end();
    return;
  }
  core_ = core;
  server_ = server;
  if (!pin(server, one)) end();
}

void Escort::end() {
  if (server_ == 0) return;
  std::unique_lock lock(server_mutex_);
  const pid_t server = server_.exchange(0);
  lock.unlock();
  courier_->flush(Clock::time_point::max());
  pin(server, allowed_cores());
}

bool Escort::take(Message reply) {
  if (server_ != this_thread_id()) return false;
  const std::lock_guard lock(server_mutex_);
  return server_ == this_thread_id() && courier_->post(reply);
}

}  // namespace dictfs::fs::fuse
