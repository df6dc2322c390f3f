// Seeded random work on a store, beside a model of what the store should hold.
#pragma once

#include <atomic>
#include <map>
#include <random>
#include <string>
#include <vector>

#include "tests/support/test_store.h"

namespace dictfs::test {

// File content by path, the snapshots' files included.
using Picture = std::map<std::string, Bytes>;

Picture picture_of(TestStore& store);
uint64_t fingerprint(const Picture& picture);

// Checks the store, deletes all that it holds, and requires that nothing is left.
void expect_all_space_returns(TestStore& store);

class Workload {
 public:
  Workload(TestStore& store, uint64_t seed) : store_(store), random_(seed) {}

  // Does one thing: a change to a file, a sync, a snapshot, some upkeep, or a restart.
  void step();
  const Picture& expected() const { return model_; }

  // The fingerprints of every state so far, that of a change in progress included. A crash may
  // leave any from oldest_allowed() on.
  const std::vector<uint64_t>& states() const { return states_; }
  // These two may be called from any thread.
  size_t oldest_allowed() const { return oldest_allowed_; }
  size_t state_count() const { return state_count_; }

  // The store's options for a seed: few dictionaries, so that they get evicted, and dedup for half.
  static store::OpenOptions options_for(uint64_t seed);

 private:
  uint64_t below(uint64_t limit) { return random_() % limit; }
  uint64_t some_offset(uint64_t limit);
  Bytes some_data();
  std::string some_file();
  // Records the model's state, and then has `change` bring the store to it.
  void apply(const std::function<void()>& change);
  void apply_durably(const std::function<void()>& change);

  void write(const std::string& name);
  void write_near_copy();
  void resize();
  void punch();
  void copy();
  void replace_by_rename();
  void remove();
  void use_snapshot();
  void tidy();

  TestStore& store_;
  std::mt19937_64 random_;
  Picture model_;
  std::vector<uint64_t> states_ = {fingerprint({})};
  std::atomic<size_t> oldest_allowed_ = 0;
  std::atomic<size_t> state_count_ = 1;
};

}  // namespace dictfs::test
