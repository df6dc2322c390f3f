#pragma once

#include "store/remote/remote_file.h"

namespace dictfs::store::remote {

// The numbered manifests, as their one writer sees them. For one thread at a time.
//
// Whoever creates the next number is the writer. Any other finds that out before it evicts or
// deletes anything, becomes Role::replaced, and gets replaced_error() from then on.
class Chain {
 public:
  // `save` makes the ledger durable.
  Chain(Vault& vault, Ledger& ledger, std::function<void()> save)
      : vault_(vault), ledger_(ledger), save_(std::move(save)) {}

  // Throws unless this folder's manifest is the newest: ENXIO if the bucket lacks this store.
  void confirm();
  // All that the manifest names must be in the bucket. The caller saves the ledger afterwards.
  void append(const Manifest& manifest);

 private:
  void authenticate(uint64_t newest);
  bool adopt_next();
  [[noreturn]] void step_down();

  Vault& vault_;
  Ledger& ledger_;
  const std::function<void()> save_;
  bool is_confirmed_ = false;  // By the last call of confirm().
};

Error replaced_error(const Address& address);

}  // namespace dictfs::store::remote
