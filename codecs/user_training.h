// Training a dictionary because a user asked for one.
#pragma once

#include <cstdint>
#include <vector>

#include "base/bytes.h"

namespace dictfs::codecs {

// Chooses as many pages as training can use, evenly, from a sequence of known length.
class PagePicker {
 public:
  explicit PagePicker(uint64_t total_pages);

  // The place in the sequence of the next page to take. It lies past the end after the last.
  uint64_t next() const;
  void advance() { ++taken_; }

 private:
  double stride_;
  uint64_t taken_ = 0;
};

// train_dictionary() at full effort. Throws a refusal that says why if there is nothing to learn.
Bytes train_for_user(const std::vector<Bytes>& samples, size_t capacity_bytes);

}  // namespace dictfs::codecs
