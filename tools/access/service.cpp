#include "tools/access/service.h"

#include <csignal>

#include "base/log.h"
#include "fs/nbd/serving.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/cli/signals.h"

namespace dictfs::tools {

Service::Service(const std::string& store_path, const store::OpenOptions& open)
    : store_path_(absolute_path(store_path)) {
  catch_stop_signals();
  // A log reader that goes away must not take uncommitted data with it.
  std::signal(SIGPIPE, SIG_IGN);
  store_ = open_store(store_path_, open);
  store_->preload_dictionaries();
  filesystem_.emplace(*store_);
}

void Service::listen(fs::control::OperationTable operations, const std::string& activity) {
  if (!store_->writable()) return;
  fs::nbd::add_serve_operation(operations);
  try {
    server_.emplace(store_path_, *filesystem_, std::move(operations), activity);
  } catch (const Error& error) {
    // Some filesystems have no sockets, and a full one has no room. The files matter more.
    log_warning("{}; other commands will need the store unmounted", error.what());
  }
}

void Service::begin_closing() {
  if (server_) server_->stop_operations();
}

void Service::close() {
  begin_closing();
  std::optional<Error> failure;
  try {
    store_->close();
  } catch (const Error& error) {
    failure = error.within("the last commit failed, so the latest changes are lost");
  }
  if (server_) server_->remove_socket();
  filesystem_.reset();
  store_.reset();
  if (server_) server_->finish(failure);
  if (failure) throw Error(*failure);
}

}  // namespace dictfs::tools
