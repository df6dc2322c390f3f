#pragma once

#include <atomic>
#include <memory>

#include "store/data/write_buffer.h"
#include "store/host/health.h"
#include "store/host/reserve.h"
#include "store/meta/metadata.h"

namespace dictfs::store {

// Sizes the reserve to cover all that the store has accepted and not yet written, so that a full
// disk refuses new work instead of failing old work. Thread-safe.
class SpaceBudget {
 public:
  SpaceBudget(Reserve& reserve, Health& health, Metadata& metadata, WriteBuffer& buffer)
      : reserve_(reserve), health_(health), metadata_(metadata), buffer_(buffer) {}

  // Stands for bytes that are about to enter the buffer or the log. Null if refused.
  struct Release {
    uint64_t bytes;
    void operator()(SpaceBudget* budget) const { budget->claimed_bytes_ -= bytes; }
  };
  using Claim = std::unique_ptr<SpaceBudget, Release>;

  Claim try_claim(uint64_t bytes);
  // Whether the reserve has, or can get, room for what is pending.
  bool is_covered();
  // Gives back what is not needed now.
  void relax() { reserve_.shrink_to(needed_bytes()); }

 private:
  uint64_t needed_bytes() const;

  Reserve& reserve_;
  Health& health_;
  Metadata& metadata_;
  WriteBuffer& buffer_;
  std::atomic<uint64_t> claimed_bytes_ = 0;
};

}  // namespace dictfs::store
