#include "codecs/vector/kernels.h"

#include <atomic>
#include <vector>

#include "codecs/vector/kernel_sets.h"

namespace dictfs::codecs {
namespace {

std::vector<const Kernels*> detect_kernels() {
  std::vector<const Kernels*> sets = {&kPortableKernels};
#if defined(__x86_64__)
  // These checks include the operating system's support for the wider registers.
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2") ||
      !__builtin_cpu_supports("popcnt")) {
    return sets;
  }
  sets.push_back(&kAvx2Kernels);
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vbmi") &&
      __builtin_cpu_supports("avx512vbmi2")) {
    sets.push_back(&kAvx512Kernels);
  }
#endif
  return sets;
}

std::atomic<const Kernels*>& active_set() {
  static std::atomic<const Kernels*> active = supported_kernels().back();
  return active;
}

}  // namespace

std::span<const Kernels* const> supported_kernels() {
  static const std::vector<const Kernels*> sets = detect_kernels();
  return sets;
}

const Kernels& active_kernels() {
  return *active_set().load(std::memory_order_relaxed);
}

KernelsOverride::KernelsOverride(const Kernels& kernels)
    : previous_(active_set().exchange(&kernels)) {}

KernelsOverride::~KernelsOverride() {
  active_set().store(previous_);
}

}  // namespace dictfs::codecs
