#include <fcntl.h>
#include <malloc.h>
#include <unistd.h>

#include "base/bytes.h"
#include "tools/commands/commands.h"

namespace dictfs::tools {
namespace {

Command all_commands() {
  return {.name = "dictfs",
          .summary = "A compressing filesystem and block device that learns from your data",
          .details =
              "\"dictfs COMMAND --help\" explains a command, and \"man dictfs\" all of them.\n"
              "Exit codes: 0 success, 1 failure, 2 wrong usage, 130 interrupted.",
          .examples = {"dictfs mount data.store ~/data", "dictfs stats ~/data",
                       "dictfs unmount ~/data"},
          .subcommands = {
              init_command(),     mount_command(),  unmount_command(), status_command(),
              config_command(),   stats_command(),  inspect_command(), analyze_command(),
              scrub_command(),    fsck_command(),   extract_command(), import_command(),
              pack_command(),     serve_command(),  compact_command(), recompress_command(),
              snapshot_command(), clone_command(),  send_command(),    receive_command(),
              dict_command(),     remote_command(),
          }};
}

// The system's tools call this program through links of these names.
Command command_called(std::string_view name) {
  if (name == "mkfs.dictfs") return init_command();
  if (name == "fsck.dictfs") return fsck_command();
  if (name == "mount.dictfs" || name == "mount.fuse.dictfs") return mount_helper_command();
  if (name == "umount.fuse.dictfs") return unmount_helper_command();
  return all_commands();
}

// Page and window buffers come and go all the time. By default glibc would hand their memory back
// and fault it in again, and would keep an arena for nearly every thread.
void tune_allocator() {
#ifdef __GLIBC__
  // NOLINTBEGIN(concurrency-mt-unsafe): no thread has been started.
  mallopt(M_ARENA_MAX, 4);
  mallopt(M_MMAP_THRESHOLD, 4 * kMiB);
  mallopt(M_TRIM_THRESHOLD, 16 * kMiB);
  mallopt(M_TOP_PAD, 2 * kMiB);
  // NOLINTEND(concurrency-mt-unsafe)
#endif
}

// Otherwise a store's file could be given one of their numbers, and then a log line.
void occupy_standard_descriptors() {
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

}  // namespace
}  // namespace dictfs::tools

int main(int count, char** words) {
  using namespace dictfs::tools;
  if (count < 1) return ExitCodes().usage;
  occupy_standard_descriptors();
  tune_allocator();
  const std::string path = words[0];
  const std::string name = path.substr(path.rfind('/') + 1);
  return run_command(command_called(name), name, {words + 1, words + count});
}
