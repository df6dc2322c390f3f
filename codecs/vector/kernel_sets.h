// The kernel sets of this build. Only kernels.cpp knows which of them the processor can run.
#pragma once

#include "codecs/vector/kernels.h"

namespace dictfs::codecs {

extern const Kernels kPortableKernels;

#if defined(__x86_64__)
extern const Kernels kAvx2Kernels;
extern const Kernels kAvx512Kernels;

// Both x86 sets share these. They need BMI2 and POPCNT.
namespace bmi2 {
size_t count_bits(ByteView words);
void gather_bits(ByteView words, uint8_t selector, uint8_t* packed);
void scatter_bits(const uint8_t* packed, uint8_t selector, MutableBytes words);
}  // namespace bmi2
#endif

}  // namespace dictfs::codecs
