#include "tools/mounting/background.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <tuple>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/log.h"

namespace dictfs::tools {
namespace {

void redirect_to_null(int fd) {
  const Descriptor null(open("/dev/null", O_RDWR | O_CLOEXEC));
  if (null) dup2(null.get(), fd);
}

// A pipe or a lock that the caller left open would otherwise be held for as long as the mount.
void close_inherited_files(const Descriptor& kept) {
  close_range(STDERR_FILENO + 1, kept.get() - 1, 0);
  close_range(kept.get() + 1, ~0U, 0);
  redirect_to_null(STDIN_FILENO);
  redirect_to_null(STDOUT_FILENO);
}

int await_child(pid_t child, const Descriptor& readiness) {
  char byte = 0;
  if (TEMP_FAILURE_RETRY(read(readiness.get(), &byte, 1)) == 1) return 0;
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) != child) {
    throw Error::refused(ECHILD, "the background process ended early");
  }
  if (WIFEXITED(status)) return WEXITSTATUS(status);
  throw Error::refused(
      ECHILD, fmt::format("the background process was ended by signal {}", WTERMSIG(status)));
}

}  // namespace

int run_in_background(const std::function<int(const std::function<void()>& detach)>& work) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) throw Error::io(errno, "cannot make a pipe");
  Descriptor reading(ends[0]);
  Descriptor writing(ends[1]);
  const pid_t child = fork();
  if (child < 0) throw Error::io(errno, "cannot start the background process");
  if (child > 0) {
    writing = Descriptor();
    return await_child(child, reading);
  }
  reading = Descriptor();
  close_inherited_files(writing);
  return work([&] {
    setsid();
    std::ignore = chdir("/");
    log_to_syslog();
    redirect_to_null(STDERR_FILENO);
    std::ignore = write(writing.get(), "", 1);
    writing = Descriptor();
  });
}

}  // namespace dictfs::tools
