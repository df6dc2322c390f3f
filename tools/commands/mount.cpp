#include <fmt/core.h>

#include <cerrno>
#include <filesystem>
#include <mutex>

#include "base/log.h"
#include "fs/fuse/session.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "store/remote.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/access/service.h"
#include "tools/cli/signals.h"
#include "tools/commands/commands.h"
#include "tools/mounting/background.h"
#include "tools/mounting/checks.h"
#include "tools/mounting/error_capture.h"
#include "tools/mounting/flags.h"
#include "tools/mounting/options.h"

namespace dictfs::tools {
namespace {

// A store that is mounted, and not served yet.
class Mount {
 public:
  Mount(const std::string& store_path, const std::string& mount_point, MountOptions options)
      : service_(store_path,
                 {.access = options.read_only() ? Access::read_only : Access::read_write,
                  .options = options.joined()}) {
    try {
      options.add_defaults(service_.filesystem().store().default_options());
      check_fuse_is_usable(options.for_fuse());
      throw_if_stop_requested();
      attach({store_path, mount_point, options.for_fuse()});
      add_missing_flags(mount_point, options);
    } catch (const Error&) {
      end_session();
      service_.close();
      throw;
    }
    service_.listen(fs::control::standard_operations(),
                    {"mounted at " + mount_point, session_->device(), [this] {
                       const std::lock_guard lock(session_mutex_);
                       return session_ && session_->is_connected();
                     }});
  }

  ~Mount() { end_session(); }

  // Returns after an unmount or a signal, when all is durable.
  void serve() {
    {
      const StopWatcher watcher([this] {
        // Operations tell the kernel of their changes, so they end while it is still answered.
        service_.begin_closing();
        session_->stop();
      });
      session_->run([this] { service_.begin_closing(); });
    }
    end_session();
    service_.close();
  }

 private:
  using Access = store::OpenOptions::Access;

  void attach(const fs::fuse::MountSettings& settings) {
    const ErrorCapture capture;
    try {
      session_ = std::make_unique<fs::fuse::Session>(service_.filesystem(), settings);
    } catch (const Error& error) {
      const std::string reason = capture.text();
      throw Error::refused(error.code(),
                           fmt::format("{}; mounting needs fusermount3 (package fuse3) or root, "
                                       "and in a container CAP_SYS_ADMIN",
                                       reason.empty() ? error.what() : reason));
    }
  }

  void end_session() {
    std::unique_ptr<fs::fuse::Session> ended;
    const std::lock_guard lock(session_mutex_);
    ended.swap(session_);
  }

  // The service's thread looks at the session, so these two outlive it.
  std::mutex session_mutex_;
  std::unique_ptr<fs::fuse::Session> session_;
  Service service_;
};

// Takes back a store that was made for a mount that then failed.
void discard_new_store(const std::string& path, bool keep_folder) {
  store::discard_new_store(path);
  std::error_code ignored;
  if (!keep_folder) std::filesystem::remove(path, ignored);
}

int mount_and_serve(const std::string& store_path, const std::string& mount_point,
                    const MountOptions& options, const std::function<void()>& on_mounted) {
  const bool had_folder = locate(store_path).has_value();
  const bool is_new = !options.read_only() && make_store_if_vacant(store_path);
  std::error_code unreadable;
  const bool hides_files = !std::filesystem::is_empty(mount_point, unreadable) && !unreadable;
  std::optional<Mount> mount;
  try {
    mount.emplace(store_path, mount_point, options);
  } catch (const Error& error) {
    if (is_new && error.code() != EBUSY) discard_new_store(store_path, had_folder);
    throw;
  }
  if (is_new) log_info("made a new, empty store at {}", store_path);
  if (hides_files)
    log_warning("{} is not empty; its files are hidden until you unmount", mount_point);
  on_mounted();
  log_info("mounted {} at {}", store_path, mount_point);
  try {
    mount->serve();
  } catch (const Error& error) {
    log_error("unmounted {}, but {}", mount_point, error.what());
    return ExitCodes().failure;
  }
  log_info("unmounted {}", mount_point);
  return 0;
}

enum class Manner { foreground, background, check_only };

int change_mount(const Arguments& arguments, const MountOptions& options, Manner manner,
                 Unnamed unnamed) {
  const auto place = locate(arguments.get("DIR"));
  if (!place || !place->is_mount_point()) {
    throw Error::refused(EINVAL, fmt::format("{} is not a dictfs mount; leave out \"remount\"",
                                             arguments.get("DIR")));
  }
  if (manner == Manner::check_only) return 0;
  remount(*place->mount, options, unnamed);
  if (options.has_store_options()) {
    log_warning("a remount changes only flags such as ro; the store keeps its options");
  }
  return 0;
}

int mount(const Arguments& arguments, const MountOptions& options, Manner manner, Unnamed unnamed) {
  if (options.asks_for_remount()) return change_mount(arguments, options, manner, unnamed);
  const std::string store_path = absolute_path(arguments.get("STORE"));
  const std::string mount_point = absolute_path(arguments.get("DIR"));
  check_mount_point(mount_point, store_path);
  check_fuse_is_usable(options.for_fuse());
  if (geteuid() != 0 &&
      (options.choice("nosuid", "suid") == false || options.choice("nodev", "dev") == false)) {
    log_warning("only root may allow set-ID bits and device files; the mount will be nosuid,nodev");
  }
  if (manner == Manner::check_only) return 0;
  const auto work = [&](const std::function<void()>& on_mounted) {
    return mount_and_serve(store_path, mount_point,
                           store::is_image(store_path) || store::remote::is_read_only(store_path)
                               ? MountOptions({options.joined(), "ro"})
                               : options,
                           on_mounted);
  };
  return manner == Manner::foreground ? work([] {}) : run_in_background(work);
}

int run_mount(const Arguments& arguments) {
  return mount(arguments, MountOptions(arguments.all("--options")),
               arguments.has("--foreground") ? Manner::foreground : Manner::background,
               Unnamed::stays);
}

int run_mount_helper(const Arguments& arguments) {
  if (arguments.has("-N")) enter_mount_namespace(arguments.get("-N"));
  return mount(arguments, MountOptions(arguments.all("--options"), arguments.has("-s")),
               arguments.has("-f") ? Manner::check_only : Manner::background, Unnamed::goes);
}

constexpr Parameter kMountPoint{Parameter::Kind::required, "DIR", "The folder to mount it on"};
constexpr Parameter kOptions{Parameter::Kind::option, "-o,--options", "Comma-separated options",
                             "OPTS"};

constexpr std::string_view kOptionsHelp =
    R"(Options, on top of those saved by "dictfs init", with their defaults:
  mode=MODE                    Effort: fast, default, max, archive or off
  background=MODE              Recompress cold data while the mount is idle (off)
  background_after=SECONDS     How long it must not have changed for that (600)
  methods=A+B                  Use only these methods
  dictionaries=KIND+KIND|none  From static, first, strided, learned, catenated,
                               adjacent, similar
  min_saving=PERCENT           Store a page raw if it would save less (3)
  max_dictionaries=N           Dynamic dictionaries in use at once (64)
  dedup, nodedup               Index every page, to find all copies (off)
  parity=PERCENT|off           Parity that heals damaged data (1)
  max_size=SIZE|off            The most that the store may take on the host (off)
  cache=SIZE                   Memory for dictionaries and read-ahead (48M)
  threads=N                    Compression threads (one a core, up to 8)
  commit=SECONDS               Longest that a change waits for a commit (5)
  sync_read                    Let reads pass queued writes; slows sequential reads
  with_suid, with_dev          Honour set-ID bits, device files; for root (off)
  ro, allow_other, noexec, ... The usual mount and FUSE options)";

}  // namespace

Command mount_command() {
  using enum Parameter::Kind;
  return {.name = "mount",
          .summary = "Mount a store, making it first if need be",
          .details = kOptionsHelp,
          .parameters = {{required, "STORE", "The store's folder, made if need be; or an image"},
                         kMountPoint,
                         {flag, "-f,--foreground", "Stay in front and log to standard error"},
                         kOptions},
          .examples = {"dictfs mount data.store ~/data",
                       "dictfs mount data.store ~/data -o mode=max,dedup",
                       "dictfs mount -f data.store ~/data -o ro"},
          .run = run_mount,
          .action = "mount"};
}

Command mount_helper_command() {
  using enum Parameter::Kind;
  return {.name = "mount.dictfs",
          .summary = "Mount a store for mount(8)",
          .details = kOptionsHelp,
          .parameters = {kStoreParameter,
                         kMountPoint,
                         {flag, "-s", "Pass over unknown options"},
                         {flag, "-f", "Check the arguments and mount nothing"},
                         {flag, "-n", "Ignored"},
                         {flag, "-v", "Ignored"},
                         {option, "-t", "Ignored", "TYPE"},
                         kNamespaceParameter,
                         kOptions},
          .examples = {"mount -t dictfs /srv/data.store /mnt/data -o allow_other"},
          .run = run_mount_helper,
          .action = "mount",
          .exit_codes = kMountHelperExitCodes};
}

}  // namespace dictfs::tools
