#pragma once

#include <sched.h>

#include <atomic>
#include <chrono>
#include <optional>

#include "fs/fuse/courier.h"

namespace dictfs::fs::fuse {

// The core on which a thread last ran; nothing if /proc does not tell. It may block.
std::optional<int> last_core_of(pid_t thread);

// Serves a lone caller on the caller's own core. The two take turns anyway, and waking another
// core, twice for each request, costs several times what a request does; above all in a virtual
// machine. The serving thread is pinned to the core, and a Courier keeps the caller there.
//
// take() is thread-safe; the owner serialises the rest.
class Escort {
 public:
  using Clock = Courier::Clock;

  explicit Escort(int device) : device_(device) {}

  // Call it every few milliseconds while escorting: that bounds the wait for a starved courier.
  // False while the core is, or lately was, wanted for other work.
  bool check(Clock::time_point now);
  // Makes the calling thread the escort, on that core. Does nothing where the system forbids it.
  void follow(int core);
  // Sends what is waiting, and frees the threads.
  void end();

  // Has the courier write a reply of the calling thread, if that thread is the escort.
  bool take(Message reply);

 private:
  bool has_courier();
  bool pin(pid_t server, const cpu_set_t& cores);

  const int device_;
  std::optional<Courier> courier_;
  std::atomic<pid_t> server_ = 0;
  std::mutex server_mutex_;  // Held from reading server_ to posting, so that end() misses no reply.
  int core_ = -1;
  Clock::duration rest_{};
  Clock::time_point rest_end_;
};

}  // namespace dictfs::fs::fuse
