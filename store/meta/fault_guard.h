// LMDB trusts its file, and follows a damaged one into a bad address or an assertion.
#pragma once

namespace dictfs::store {

// Runs call(context), and returns false if it raised SIGSEGV or SIGBUS or called abandon_guarded().
// It is then left by a long jump, so it must own nothing that has a destructor.
bool run_guarded(void (*call)(void*), void* context);

template <typename Call>
bool run_guarded(Call call) {
  return run_guarded([](void* context) { (*static_cast<Call*>(context))(); }, &call);
}

// Returns only if the thread is not inside run_guarded().
void abandon_guarded();

}  // namespace dictfs::store
