#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace dictfs::store {

// Reads what it can without sleeping, and returns how much that is. For bytes that the host has not
// cached it polls for a moment, as a core that sleeps through a quick disk's answer adds a quarter
// to the wait. One thread polls at a time, and none while the disk is slow.
//
// Reports no error: read the rest in the ordinary way. Thread-safe.
size_t read_polling(int fd, uint64_t offset, MutableBytes out);

}  // namespace dictfs::store
