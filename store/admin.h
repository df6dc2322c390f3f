// What the owner of a store looks at and sets: its state and its saved options. Thread-safe.
#pragma once

#include <optional>
#include <span>
#include <string>

#include "store/host/health_record.h"

namespace dictfs::store {

class Store;

struct StoreStatus {
  HealthRecord record;
  bool is_scrubbing = false;
  bool is_full = false;  // Writes are being refused for want of room.
  uint64_t garbage_bytes = 0;
  uint64_t journal_bytes = 0;  // Synced, and not committed or compressed yet.
  uint64_t pending_rows = 0;
};
// Takes no longer in a large store.
StoreStatus status_of(Store& store);
// What sealing has added to the data segments. Looks at the size of each.
uint64_t parity_bytes_of(Store& store);

// As they are now, where Store::default_options() has them as they were at the start.
std::string saved_options(Store& store);
// Replaces them durably, or throws a refusal (EAGAIN) if they are no longer `expected`. Those of
// the options `names` that can change in an open store take their new values at once.
void save_options(Store& store, std::string_view expected, std::string_view saved,
                  std::span<const std::string> names);

}  // namespace dictfs::store
