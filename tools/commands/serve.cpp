#include <fcntl.h>
#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>

#include "base/log.h"
#include "base/text.h"
#include "fs/nbd/serving.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "store/remote.h"
#include "tools/access/mount_server.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/access/service.h"
#include "tools/cli/signals.h"
#include "tools/commands/commands.h"
#include "tools/mounting/options.h"

namespace dictfs::tools {
namespace {

namespace nbd = fs::nbd;

constexpr const char* kDefaultExport = "disk";

nbd::TcpAddress tcp_address_from(const Arguments& arguments) {
  try {
    return nbd::TcpAddress::parse(arguments.get("--listen"));
  } catch (const Error& error) {
    throw UsageError(error.within("--listen").what());
  }
}

void choose_place(const Arguments& arguments, nbd::Offer& offer) {
  if (arguments.all("--socket").size() + arguments.all("--listen").size() != 1) {
    throw UsageError("give either --socket PATH or --listen HOST:PORT, once");
  }
  offer.socket_path = arguments.get("--socket");
  if (arguments.has("--socket")) {
    if (offer.socket_path.empty()) throw UsageError("--socket needs a path");
    return;
  }
  offer.tcp_address = tcp_address_from(arguments);
  const std::string danger = fmt::format(
      "NBD has no authentication or encryption here, so whoever can reach {} can {} the exports",
      offer.tcp_address->text(), offer.read_only ? "read" : "read and overwrite");
  if (arguments.has("--allow-remote")) {
    log_warning("{}", danger);
  } else if (!offer.tcp_address->is_loopback()) {
    throw UsageError(danger + "; listen on 127.0.0.1, or add --allow-remote");
  }
}

std::vector<std::string> names_from(const Arguments& arguments) {
  std::vector<std::string> names;
  for (const std::string& given : arguments.all("--export")) {
    const std::string name = given.starts_with('/') ? given.substr(1) : given;
    if (name.empty() || name.ends_with('/') ||
        !std::ranges::all_of(split(name, '/'), store::is_valid_name)) {
      throw UsageError(
          fmt::format("--export \"{}\" does not name a file; write it like disk.img or "
                      "machines/disk.img",
                      given));
    }
    if (std::ranges::count(names, name) == 0) names.push_back(name);
  }
  if (names.empty()) names.emplace_back(kDefaultExport);
  return names;
}

std::optional<uint64_t> size_from(const Arguments& arguments) {
  if (!arguments.has("--size")) return std::nullopt;
  const uint64_t size = parse_size(arguments.get("--size")).value_or(0);
  if (size == 0 || size > store::kMaxFileBytes) {
    throw UsageError(fmt::format("--size \"{}\" is not a size from 1 B to {}; write it like 10G",
                                 arguments.get("--size"), format_size(store::kMaxFileBytes)));
  }
  const std::string given = arguments.get("--size");
  if (size < kMiB && given.find_first_not_of("0123456789") == std::string::npos) {
    log_warning("--size {0} means {0} bytes; for gibibytes, write {0}G", given);
  }
  return size;
}

nbd::OfferedCallback announcer(const nbd::Offer& offer) {
  return [&offer](const nbd::Offered& offered) {
    const std::string size = format_size(offered.size_bytes);
    if (offer.size_bytes && offered.size_bytes != *offer.size_bytes) {
      log_warning("{} keeps its size of {}, as {}", offered.name, size,
                  offer.read_only ? "it is served read-only" : "--size never shrinks an export");
    }
    log_info("serving {} ({}{}) at {}", offered.name, size, offer.read_only ? ", read-only" : "",
             offered.uri);
  };
}

// False if no process holds the store, or if the one that does is closing it.
bool serve_through_holder(const std::string& store_path, nbd::Offer offer, bool has_options) {
  auto holder = fs::control::Client::connect(store_path);
  if (!holder) return false;
  if (!offer.tcp_address) offer.socket_path = std::filesystem::absolute(offer.socket_path);
  // Keeps the mount busy, so that nobody unmounts a running machine's disk by mistake.
  const auto mount = live_mount_of(store_path);
  const Descriptor in_use(mount ? open(mount->mount_point.c_str(), O_PATH | O_CLOEXEC) : -1);
  const auto announce = [&](const nbd::Offered& offered) {
    if (std::exchange(has_options, false)) {
      log_warning("-o has no effect, as another process has the store open with its own options");
    }
    announcer(offer)(offered);
  };
  try {
    nbd::serve_through(*holder, offer, announce,
                       [](const Progress& /*progress*/) { throw_if_stop_requested(); });
  } catch (const Error& error) {
    if (error.code() == ESHUTDOWN) return false;
    throw;
  }
  if (stop_requested()) return true;
  throw Error::refused(ECONNRESET,
                       "the process that held the store has been stopped; all writes are safe, "
                       "and you can serve again");
}

void serve_here(const std::string& store_path, const nbd::Offer& offer,
                const MountOptions& options) {
  // What can be refused is refused before a store is made.
  const nbd::Listener listener = offer.listen();
  if (!offer.read_only) {
    wait_until_free(store_path, true);
    if (!offer.size_bytes && store::classify_folder(store_path) == store::FolderKind::vacant) {
      throw Error::refused(ENOENT, "there is no store; check the path, or give --size to make one");
    }
    if (make_store_if_vacant(store_path)) log_info("made a new, empty store at {}", store_path);
  }
  using Access = store::OpenOptions::Access;
  Service service(store_path, {.access = offer.read_only ? Access::read_only : Access::read_write,
                               .options = options.joined()});
  service.listen(fs::control::standard_operations(),
                 {.activity = "served at " + listener.uri_of(offer.names.front())});
  try {
    std::stop_source stop;
    const StopWatcher watcher([&] { stop.request_stop(); });
    nbd::serve(service.filesystem(), listener, offer, announcer(offer), stop.get_token());
  } catch (const Error&) {
    service.close();
    throw;
  }
  service.close();
}

int run_serve(const Arguments& arguments) {
  const MountOptions options(arguments.all("--options"));
  if (options.asks_for_remount()) throw UsageError("\"remount\" is only for a mount");
  nbd::Offer offer{.names = names_from(arguments),
                   .size_bytes = size_from(arguments),
                   .read_only = arguments.has("--read-only") || options.read_only() ||
                                store::remote::is_read_only(arguments.get("STORE")) ||
                                store::is_image(arguments.get("STORE"))};
  choose_place(arguments, offer);
  const std::string store_path = absolute_path(arguments.get("STORE"));
  catch_stop_signals();
  if (!serve_through_holder(store_path, offer, arguments.has("--options"))) {
    serve_here(store_path, offer, options);
  }
  return 0;
}

constexpr std::string_view kDetails =
    R"(The export NAME is the ordinary file /NAME in the store. The command stays in
front; SIGTERM or Ctrl-C finishes the requests in flight and commits.

If the store is mounted, the mount does the serving for as long as this command
runs, and an exported file cannot be opened through the mount meanwhile.)";

}  // namespace

Command serve_command() {
  using enum Parameter::Kind;
  return {
      .name = "serve",
      .summary = "Offer files of a store as block devices over NBD",
      .details = kDetails,
      .parameters =
          {{required, "STORE", "An image, or a store; with --size, made if need be"},
           {option, "--socket", "Listen on a Unix socket, of mode 0600", "PATH"},
           {option, "--listen", "Listen on a loopback TCP address", "HOST:PORT"},
           {flag, "--allow-remote", "Allow any address, though there is no authentication"},
           {option, "--export", "A file to offer (default disk); may be repeated", "NAME"},
           {option, "--size", "Make or grow each export to this size; never shrinks", "SIZE"},
           {flag, "--read-only", "Refuse writes"},
           {option, "-o,--options", "Store options, as for \"dictfs mount\"", "OPTS"}},
      .examples = {"dictfs serve vm.store --socket vm.sock --size 20G",
                   "dictfs serve data.store --listen localhost:10809 --export a.img --read-only"},
      .run = run_serve,
      .action = "serve"};
}

}  // namespace dictfs::tools
