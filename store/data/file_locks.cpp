#include "store/data/file_locks.h"

#include <algorithm>

namespace dictfs::store {

bool FileLocks::is_first(Requests::iterator request) {
  return std::none_of(requests_.begin(), request, [&](const Request& older) {
    return older.names(request->first) || older.names(request->second);
  });
}

bool FileLocks::is_awaited(InodeId id) {
  const Lock lock(mutex_);
  return std::ranges::count_if(requests_,
                               [&](const Request& request) { return request.names(id); }) > 1;
}

FileLocks::Held::Held(FileLocks& locks, InodeId first, InodeId second) : locks_(locks) {
  Lock lock(locks_.mutex_);
  request_ = locks_.requests_.emplace(locks_.requests_.end());
  request_->first = first;
  request_->second = second;
  while (!locks_.is_first(request_)) lock.wait(request_->granted);
}

FileLocks::Held::~Held() {
  const Lock lock(locks_.mutex_);
  const auto ids = {request_->first, request_->second};
  locks_.requests_.erase(request_);
  for (const InodeId id : ids) {
    const auto next = std::ranges::find_if(
        locks_.requests_, [&](const Request& request) { return request.names(id); });
    if (next != locks_.requests_.end()) next->granted.notify_one();
  }
}

}  // namespace dictfs::store
