// What a store remembers of its errors, its healing and its scrubs. It has a small file of its own,
// so that it can be written after the store has failed and read when the store does not open.
#pragma once

#include <vector>

#include "base/bytes.h"
#include "store/common/ids.h"

namespace dictfs::store {

class Directory;

struct HealthRecord {
  struct Errors {
    uint64_t read = 0;      // Reads of file content that met damage.
    uint64_t metadata = 0;  // Other calls that did.
    uint64_t write = 0;     // Times that the store turned read-only.
    uint64_t scrub = 0;     // Damaged files of the store that a scrub could not heal.

    uint64_t total() const { return read + metadata + write + scrub; }
    bool operator==(const Errors&) const = default;
  };
  struct Scrub {
    uint64_t started = 0;  // Seconds since 1970; 0 if there is no such scrub.
    uint64_t finished = 0;
    uint64_t checked_bytes = 0;
    uint64_t healed = 0;  // Files of the store.
    uint64_t unhealed = 0;

    bool operator==(const Scrub&) const = default;
  };
  // Keeps the record within one sector, which a power cut does not tear.
  static constexpr size_t kMaxDamagedSegments = 32;

  Errors errors;
  uint64_t settled_errors = 0;  // Those that a later scrub or repair has answered.
  uint64_t healed_files = 0;
  uint64_t healed_blocks = 0;
  Scrub last_scrub;

  // Where an interrupted scrub goes on, and what it has to come back to.
  Scrub unfinished_scrub;
  uint64_t errors_before_scrub = 0;
  SegmentId next_to_scrub = SegmentId::none;
  std::vector<SegmentId> damaged_segments;

  bool has_open_errors() const { return errors.total() > settled_errors; }
  // Takes untrusted bytes, and throws a corruption error.
  static HealthRecord decode(ByteView stored);
  Bytes encode() const;
  bool operator==(const HealthRecord&) const = default;
};

// An empty record if the file is missing or damaged.
HealthRecord read_health_record(Directory& directory);
// Only logs a failure: the record is never worth failing other work for.
void write_health_record(Directory& directory, const HealthRecord& record);

}  // namespace dictfs::store
