#include "tools/cli/signals.h"

#include <poll.h>
#include <sys/eventfd.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>

#include "base/error.h"

namespace dictfs::tools {
namespace {

std::atomic<bool> requested = false;
std::atomic<bool> may_die = true;
// Readable once a stop is requested. Never closed, as a handler may run at any time.
std::atomic<int> request_event = -1;

void on_signal(int number) {
  const int saved = errno;
  if (requested.exchange(true) && number == SIGINT && may_die) _exit(128 + SIGINT);
  eventfd_write(request_event, 1);
  errno = saved;
}

int make_event() {
  const int event = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  if (event < 0) throw Error::io(errno, "cannot wait for signals");
  return event;
}

}  // namespace

void catch_stop_signals() {
  if (request_event >= 0) return;
  request_event = make_event();
  struct sigaction action {};
  action.sa_handler = on_signal;
  action.sa_flags = SA_RESTART;
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
    struct sigaction before {};
    sigaction(number, &action, &before);
    const bool under_nohup = number == SIGHUP && before.sa_handler == SIG_IGN;
    if (under_nohup) sigaction(number, &before, nullptr);
  }
}

bool stop_requested() {
  return requested;
}

void throw_if_stop_requested() {
  if (requested) throw Error::refused(ECANCELED);
}

StopWatcher::StopWatcher(std::function<void()> on_stop) : dismissal_(make_event()) {
  catch_stop_signals();
  may_die = false;
  thread_ = std::jthread([this, on_stop = std::move(on_stop)] {
    std::array<pollfd, 2> events{{{request_event, POLLIN}, {dismissal_.get(), POLLIN}}};
    while (poll(events.data(), events.size(), -1) <= 0) {
    }
    if (events[1].revents == 0) on_stop();
  });
}

StopWatcher::~StopWatcher() {
  eventfd_write(dismissal_.get(), 1);
}

}  // namespace dictfs::tools
