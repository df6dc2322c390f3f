#include "tools/access/service.h"

#include <cerrno>
#include <csignal>

#include "fs/control/rendezvous.h"
#include "fs/nbd/serving.h"
#include "store/host/layout.h"
#include "store/remote.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/cli/signals.h"

namespace dictfs::tools {

Service::Service(const std::string& store_path, const store::OpenOptions& open)
    : store_path_(absolute_path(store_path)) {
  catch_stop_signals();
  // A log reader that goes away must not take uncommitted data with it.
  std::signal(SIGPIPE, SIG_IGN);
  store::remote::refresh(store_path_, [](const Progress&) { throw_if_stop_requested(); });
  store_ = open_store(store_path_, open);
  folder_ = fs::control::open_folder(store_path_);
  store_->preload_dictionaries();
  filesystem_.emplace(*store_);
}

void Service::listen(fs::control::OperationTable operations, fs::control::Purpose purpose) {
  fs::nbd::add_serve_operation(operations);
  server_.emplace(store_path_, *filesystem_, std::move(operations), std::move(purpose));
}

void Service::begin_closing() {
  if (server_) server_->stop_operations();
}

void Service::close() {
  begin_closing();
  std::optional<Error> failure;
  const bool was_writable = store_->writable();
  try {
    store_->close();
  } catch (const Error& error) {
    failure = error.within("the last commit failed, so the latest changes are lost");
  }
  // The host accepts writes to files that have been deleted.
  if (was_writable && faccessat(folder_.get(), store::kFormatFile, F_OK, 0) != 0 &&
      errno == ENOENT) {
    failure = Error::refused(ENOENT,
                             "the store was deleted or moved to another filesystem while in use, "
                             "so the latest changes are lost; check any copy with \"dictfs fsck\"");
  }
  if (server_) server_->remove_socket();
  filesystem_.reset();
  store_.reset();
  if (server_) server_->finish(failure);
  if (failure) throw Error(*failure);
}

}  // namespace dictfs::tools
