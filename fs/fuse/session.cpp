#include "fs/fuse/session.h"

#include <fcntl.h>
#include <poll.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <optional>

#include "base/descriptor.h"
#include "base/log.h"
#include "fs/fuse/request.h"
#include "fs/fuse/request_loop.h"

namespace dictfs::fs::fuse {
namespace {

// Enough for a bulk writer's cached pages to wait here, in place of the queue that all files share.
constexpr unsigned kMaxBackgroundRequests = 64;
// The most that one request carries. Each fault in a mapped file reads this much.
constexpr size_t kReadaheadBytes = kMiB;
// An option that libfuse leaves to the filesystem.
constexpr std::string_view kSyncRead = "sync_read";

// Where libfuse's messages go while a mount is being set up.
thread_local std::string* setup_messages = nullptr;

void on_library_message(fuse_log_level /*level*/, const char* format, va_list arguments) {
  std::array<char, 1024> buffer{};
  std::vsnprintf(buffer.data(), buffer.size(), format, arguments);
  std::string_view message = buffer.data();
  if (message.ends_with('\n')) message.remove_suffix(1);
  if (setup_messages != nullptr) {
    setup_messages->append(setup_messages->empty() ? "" : "; ").append(message);
  } else {
    log_warning("{}", message);
  }
}

void on_init(void* context, fuse_conn_info* connection) {
  Mount& mount = *static_cast<Mount*>(context);
  // The kernel truncates through ordinary requests, which keeps its own copy of the size and times
  // right. It is told of every change that it did not make.
  connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV |
                        FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_SPLICE_READ);
  connection->want |=
      connection->capable & (FUSE_CAP_WRITEBACK_CACHE | FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                             FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPLICIT_INVAL_DATA |
                             FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_EXPORT_SUPPORT);
  if (mount.reads_synchronously) connection->want &= ~FUSE_CAP_ASYNC_READ;
  connection->max_background = kMaxBackgroundRequests;
  connection->congestion_threshold = kMaxBackgroundRequests;
  connection->max_readahead = kReadaheadBytes;
  connection->time_gran = 1;
  mount.kernel_cache.set_protocol(connection->proto_minor);
  if ((connection->want & FUSE_CAP_WRITEBACK_CACHE) != 0) mount.times = store::Times::keep;
  mount.drops_privileges = RequestLoop::current_request().offers_privilege_dropping;
  mount.lists_without_opening = (connection->capable & FUSE_CAP_NO_OPENDIR_SUPPORT) != 0;
}

// Has the session's messages to the kernel pass through the loop.
void route_messages(fuse_session* session, int mounted) {
  Descriptor copy(fcntl(mounted, F_DUPFD_CLOEXEC, 0));
  if (!copy) throw Error::io(errno, "cannot copy the descriptor of /dev/fuse");
  const fuse_custom_io calls{
      .writev =
          [](int /*device*/, iovec* pieces, int count, void* context) {
            return static_cast<Mount*>(context)->loop->send({pieces, static_cast<size_t>(count)});
          },
      .read = [](int device, void* buffer, size_t size_bytes,
                 void* /*context*/) { return read(device, buffer, size_bytes); }};
  if (fuse_session_custom_io(session, &calls, copy.get()) != 0) throw std::bad_alloc();
  copy.release();
}

std::string device_of(const std::string& mount_point) {
  struct statx facts {};
  // Asks for nothing, since no request would be answered yet.
  if (statx(AT_FDCWD, mount_point.c_str(), AT_STATX_DONT_SYNC, 0, &facts) != 0) return "";
  return fmt::format("{}:{}", facts.stx_dev_major, facts.stx_dev_minor);
}

// Only root can lift a mount's limit of 128 KiB. For others the store's own readahead has to do.
void allow_larger_readahead(const std::string& device) {
  if (geteuid() != 0 || device.empty()) return;
  const std::string setting = fmt::format("/sys/class/bdi/{}/read_ahead_kb", device);
  const Descriptor file(open(setting.c_str(), O_WRONLY | O_CLOEXEC));
  if (file) dprintf(file.get(), "%zu", kReadaheadBytes / kKiB);
}

class Arguments {
 public:
  explicit Arguments(const MountSettings& settings) {
    add("dictfs");
    for (const char* option : {"default_permissions", "subtype=dictfs"}) add_option(option);
    add_option("fsname=" + settings.source);
    for (const std::string& option : settings.options) {
      if (option != kSyncRead) add_option(option);
    }
  }
  Arguments(const Arguments&) = delete;
  Arguments& operator=(const Arguments&) = delete;
  ~Arguments() { fuse_opt_free_args(&arguments_); }

  fuse_args* get() { return &arguments_; }

 private:
  void add(const std::string& argument) {
    if (fuse_opt_add_arg(&arguments_, argument.c_str()) != 0) throw std::bad_alloc();
  }
  void add_option(std::string_view option) {
    std::string escaped = "-o";
    for (const char letter : option) {
      if (letter == ',' || letter == '\\') escaped += '\\';
      escaped += letter;
    }
    add(escaped);
  }

  fuse_args arguments_{};
};

struct EndSession {
  void operator()(fuse_session* session) const {
    fuse_session_unmount(session);
    fuse_session_destroy(session);
  }
};

}  // namespace

struct Session::Parts {
  Mount mount;
  // libfuse lets a session either mount or do its I/O through us, so there is one for each.
  std::unique_ptr<fuse_session, EndSession> mounter;
  std::unique_ptr<fuse_session, EndSession> session;
  std::optional<RequestLoop> loop;
  std::atomic<bool> ended = false;
};

Session::Session(Filesystem& filesystem, const MountSettings& settings)
    : parts_(new Parts{{filesystem, settings.mount_point}}) {
  fuse_lowlevel_ops handlers{.init = on_init};
  add_name_handlers(handlers);
  add_attribute_handlers(handlers);
  add_file_handlers(handlers);
  add_flag_handlers(handlers);
  const auto new_session = [&] {
    return fuse_session_new(Arguments(settings).get(), &handlers, sizeof handlers, &parts_->mount);
  };
  parts_->mount.reads_synchronously = std::ranges::count(settings.options, kSyncRead) > 0;

  std::string messages;
  setup_messages = &messages;
  fuse_set_log_func(on_library_message);
  parts_->session.reset(new_session());
  if (parts_->session) parts_->mounter.reset(new_session());
  const bool mounted = parts_->mounter &&
                       fuse_session_mount(parts_->mounter.get(), settings.mount_point.c_str()) == 0;
  setup_messages = nullptr;
  if (!mounted) {
    throw Error::refused(parts_->session ? EPERM : EINVAL,
                         messages.empty() ? "fusermount3 refused the mount" : messages);
  }
  parts_->mount.device = device_of(settings.mount_point);
  allow_larger_readahead(parts_->mount.device);
  route_messages(parts_->session.get(), fuse_session_fd(parts_->mounter.get()));
  parts_->mount.loop = &parts_->loop.emplace(parts_->session.get());
  parts_->mount.kernel_cache.attach(parts_->session.get(), *parts_->loop);
}

Session::~Session() = default;

const std::string& Session::device() const {
  return parts_->mount.device;
}

bool Session::is_connected() const {
  pollfd connection{.fd = fuse_session_fd(parts_->session.get())};
  return poll(&connection, 1, 0) <= 0;
}

void Session::run(const std::function<void()>& on_ending) {
  Filesystem& filesystem = parts_->mount.filesystem;
  filesystem.set_observer(&parts_->mount.kernel_cache);
  parts_->loop->run(on_ending);
  parts_->ended = true;
  filesystem.set_observer(nullptr);
}

void Session::stop() {
  if (parts_->ended) return;
  {
    // This starts the kernel sending dirty pages and times, but does not wait for them.
    const Descriptor root(
        open(parts_->mount.mount_point.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (root) syncfs(root.get());
  }
  for (const FileId file : parts_->mount.filesystem.holds().files_with_writers()) {
    parts_->mount.kernel_cache.write_back(file, 0, UINT64_MAX);
  }
  parts_->mount.filesystem.set_observer(nullptr);
  parts_->loop->stop();
}

}  // namespace dictfs::fs::fuse
