#include "store/meta/fault_guard.h"

#include <csetjmp>
#include <csignal>

namespace dictfs::store {
namespace {

thread_local sigjmp_buf* landing = nullptr;
struct sigaction previous_segv {};
struct sigaction previous_bus {};

void on_fault(int signal) {
  abandon_guarded();
  // Not ours. The instruction runs again and faults into whoever had the signal before.
  sigaction(signal, signal == SIGSEGV ? &previous_segv : &previous_bus, nullptr);
}

bool install_handlers() {
  struct sigaction action {};
  action.sa_handler = on_fault;
  // Leaving the signal unblocked spares each guarded call the saving of the signal mask.
  action.sa_flags = SA_NODEFER;
  sigaction(SIGSEGV, &action, &previous_segv);
  sigaction(SIGBUS, &action, &previous_bus);
  return true;
}

}  // namespace

bool run_guarded(void (*call)(void*), void* context) {
  [[maybe_unused]] static const bool installed = install_handlers();
  sigjmp_buf here;
  if (sigsetjmp(here, 0) != 0) {
    landing = nullptr;
    return false;
  }
  landing = &here;
  call(context);
  landing = nullptr;
  return true;
}

void abandon_guarded() {
  if (landing != nullptr) siglongjmp(*landing, 1);
}

}  // namespace dictfs::store
