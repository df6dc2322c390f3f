#pragma once

#include <atomic>
#include <mutex>
#include <shared_mutex>
#include <string>

#include "fs/attributes.h"
#include "fs/browser.h"
#include "fs/contents.h"
#include "fs/names.h"

namespace dictfs::fs {

// A front end's cache, which must hear of changes that did not come through it.
class CacheObserver {
 public:
  virtual ~CacheObserver() = default;

  virtual void status_changed(FileId file) = 0;
  virtual void content_changed(FileId file) = 0;
  // The new bytes are zeros.
  virtual void size_grew(FileId file, uint64_t size_bytes) = 0;
  virtual void name_changed(FileId directory, std::string_view name) = 0;
  // The file is gone, or may differ in any way, even in size. This call alone waits for nothing.
  // name_changed() must follow for each name that it had.
  virtual void file_replaced(FileId file) = 0;
};

// POSIX rules over an open store: the parts, wired together. File content is read, written and
// made durable through store().
class Filesystem {
 public:
  explicit Filesystem(store::Store& store)
      : store_(store),
        holds_(store),
        browser_(store),
        names_(store, holds_),
        attributes_(store, holds_),
        contents_(store, holds_) {}

  store::Store& store() { return store_; }
  Holds& holds() { return holds_; }
  Browser& browser() { return browser_; }
  Names& names() { return names_; }
  Attributes& attributes() { return attributes_; }
  Contents& contents() { return contents_; }

  // A front end calls this before each request, so that none sees a tree that is half replaced.
  void await_tree() const { is_paused_.wait(true); }
  // False, with nothing paused, if any file is open for writing or exported.
  bool try_to_pause_requests() {
    is_paused_ = holds_.try_to_bar_writers();
    return is_paused_;
  }
  void resume_requests() {
    holds_.admit_writers();
    is_paused_ = false;
    is_paused_.notify_all();
  }
  // Held by the one receive that may run.
  std::mutex& receive_mutex() { return receive_mutex_; }

  // Null to take it away, which waits for calls in progress.
  void set_observer(CacheObserver* observer) {
    const std::lock_guard lock(observer_mutex_);
    observer_ = observer;
  }
  // Calls news(observer) if there is one. Hold no lock: a kernel may send requests before it
  // returns.
  template <typename News>
  void tell_observer(News news) {
    const std::shared_lock lock(observer_mutex_);
    if (observer_ != nullptr) news(*observer_);
  }

 private:
  store::Store& store_;
  Holds holds_;
  Browser browser_;
  Names names_;
  Attributes attributes_;
  Contents contents_;
  std::atomic<bool> is_paused_ = false;
  std::mutex receive_mutex_;
  std::shared_mutex observer_mutex_;
  CacheObserver* observer_ = nullptr;
};

}  // namespace dictfs::fs
