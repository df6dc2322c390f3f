#include "fs/fuse/request_loop.h"

#include <poll.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <memory>
#include <system_error>
#include <utility>

#include "fs/fuse/request.h"

namespace dictfs::fs::fuse {
namespace {

using namespace std::chrono_literals;

// Those that wait for long do not count: see wait_for_requests().
constexpr size_t kMaxServers = 24;
constexpr size_t kMaxWaiters = 256;
constexpr auto kLookInterval = 2ms;
constexpr int kIdleLooks = 5;
constexpr auto kCrowdedFor = 3ms;
constexpr auto kPollTime = 30us;
// Breaks into a read of the device. By default it is ignored, so nobody relies on it.
constexpr int kInterruption = SIGURG;

thread_local RequestSummary request_in_hand;
thread_local bool owes_answer = false;

// libfuse allocates the memory on first use.
struct RequestBuffer : fuse_buf {
  RequestBuffer() : fuse_buf{} {}
  RequestBuffer(const RequestBuffer&) = delete;
  RequestBuffer& operator=(const RequestBuffer&) = delete;
  ~RequestBuffer() { std::free(mem); }
};

void allow_interruption() {
  struct sigaction action {};
  action.sa_handler = [](int /*signal*/) {};
  sigaction(kInterruption, &action, nullptr);
  sigset_t signals{};
  sigaddset(&signals, kInterruption);
  pthread_sigmask(SIG_UNBLOCK, &signals, nullptr);
}

}  // namespace

RequestLoop::RequestLoop(fuse_session* session)
    : session_(session), device_(fuse_session_fd(session)) {}

const RequestSummary& RequestLoop::current_request() {
  return request_in_hand;
}

void RequestLoop::run(const std::function<void()>& on_ending) {
  Lock lock(mutex_);
  call_reader();
  if (servers_.empty()) throw Error::io(EAGAIN, "cannot start a thread for FUSE requests");
  watch(lock);
  lock.unlock();
  on_ending();
  lock.lock();
  end_servers(lock);
}

void RequestLoop::stop() {
  const Lock lock(mutex_);
  stop_wanted_ = true;
  if (waiters_ == 0) halt();
}

void RequestLoop::halt() {
  stop_wanted_ = stopping_ = true;
  wake_watcher_.notify_all();
  wake_parked_.notify_all();
}

ssize_t RequestLoop::send(Message message) {
  if (is_reply(message)) {
    // Beforehand, because the woken caller may preempt this thread and ask again.
    note_answer();
    if (request_in_hand.offers_privilege_dropping) accept_privilege_dropping(message);
  }
  return writev(device_, message.data(), static_cast<int>(message.size()));
}

void RequestLoop::note_answer() {
  if (std::exchange(owes_answer, false)) --unanswered_;
}

bool RequestLoop::wait_for_requests(const std::function<void()>& wait) {
  {
    const Lock lock(mutex_);
    if (waiters_ == kMaxWaiters || stop_wanted_) return false;
    ++waiters_;
    note_crowd(Clock::now());
  }
  const std::shared_ptr<void> ending(nullptr, [this](void*) {
    const Lock lock(mutex_);
    if (--waiters_ == 0 && stop_wanted_) halt();
  });
  wait();
  return true;
}

void RequestLoop::note_crowd(Clock::time_point now) {
  crowded_until_ = now + kCrowdedFor;
  call_reader();
}

void RequestLoop::call_reader() {
  if (readers_ > 0 || stopping_) return;
  if (parked_ > 0) {
    --parked_;
    ++calls_;
    ++readers_;
    wake_parked_.notify_one();
  } else if (servers_.size() < kMaxServers + waiters_) {
    Server& server = servers_.emplace_back();
    try {
      server.thread = std::jthread([this, &server] { serve(server); });
      ++readers_;
    } catch (const std::system_error&) {
      servers_.pop_back();  // The next look tries again.
    }
  }
}

void RequestLoop::begin_request(const RequestSummary& request) {
  ++busy_;
  ++unanswered_;
  owes_answer = true;
  ++recent_requests_;
  const auto now = Clock::now();
  const bool is_newcomer =
      request.caller != 0 && std::exchange(last_caller_, request.caller) != request.caller;
  if (is_newcomer || request.is_streaming) {
    note_crowd(now);
  } else if (is_crowded(now)) {
    call_reader();
  }
  if (!std::exchange(is_watching_, true)) wake_watcher_.notify_all();
}

// A lone caller that has just been quick to ask again will be so sooner than a sleeping core wakes.
void RequestLoop::poll_for_request() const {
  pollfd device{.fd = device_, .events = POLLIN};
  const auto deadline = Clock::now() + kPollTime;
  while (poll(&device, 1, 0) == 0 && Clock::now() < deadline) std::this_thread::yield();
}

void RequestLoop::serve(Server& self) {
  allow_interruption();
  RequestBuffer buffer;
  Lock lock(mutex_);
  for (bool came_soon = false; !stopping_;) {
    const auto began = Clock::now();
    const bool polls = came_soon && !is_crowded(began);
    self.is_reading = true;
    lock.unlock();
    if (polls) poll_for_request();
    const int result = fuse_session_receive_buf(session_, &buffer);
    came_soon = Clock::now() < began + 2 * kPollTime;
    lock.lock();
    self.is_reading = false;
    if (result <= 0 && result != -EINTR) halt();
    if (result <= 0) continue;
    --readers_;
    const MutableBytes request(static_cast<uint8_t*>(buffer.mem), result);
    request_in_hand = summarize(request);
    translate(request);
    begin_request(request_in_hand);
    lock.unlock();
    fuse_session_process_buf(session_, &buffer);
    note_answer();
    lock.lock();
    --busy_;
    if (readers_ == 0 || is_crowded(Clock::now())) {
      ++readers_;
      continue;
    }
    ++parked_;
    wake_parked_.wait(lock, [this] { return calls_ > 0 || stopping_; });
    if (calls_ > 0) --calls_;
  }
}

void RequestLoop::watch(Lock& lock) {
  for (int idle_looks = 0; !stopping_;) {
    if (idle_looks == kIdleLooks) {
      is_watching_ = false;
      wake_watcher_.wait(lock, [this] { return is_watching_ || stopping_; });
    }
    if (wake_watcher_.wait_for(lock, kLookInterval, [this] { return stopping_; })) return;
    const auto now = Clock::now();
    look_for_backlog(now);
    const size_t requests = std::exchange(recent_requests_, 0);
    idle_looks = requests > 0 || busy_ > 0 ? 0 : idle_looks + 1;
  }
}

void RequestLoop::look_for_backlog(Clock::time_point now) {
  pollfd device{.fd = device_, .events = POLLIN};
  const size_t in_hand = unanswered_;
  const bool is_queued = poll(&device, 1, 0) > 0;
  const bool overlap = in_hand + (is_queued ? 1 : 0) > 1;
  // A lone caller, too, has two requests under way now and then, but hardly at two looks running.
  if ((overlap && saw_overlap_) || (is_queued && recent_requests_ == 0)) note_crowd(now);
  saw_overlap_ = overlap;
}

void RequestLoop::end_servers(Lock& lock) {
  // A signal that comes just before the read begins is lost, hence the rounds.
  while (std::ranges::any_of(servers_, &Server::is_reading)) {
    for (Server& server : servers_) {
      if (server.is_reading) pthread_kill(server.thread.native_handle(), kInterruption);
    }
    wake_watcher_.wait_for(lock, 100us);
  }
  lock.unlock();
  for (Server& server : servers_) server.thread.join();
}

}  // namespace dictfs::fs::fuse
