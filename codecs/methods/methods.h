// Each method is defined in the file of its name, and listed in codecs/method_table.cpp.
#pragma once

#include "codecs/method.h"

namespace dictfs::codecs {

extern const Method kRawMethod;
extern const Method kFillMethod;
extern const Method kLz4Method;
extern const Method kZstdMethod;
extern const Method kRleMethod;
extern const Method kArithMethod;
extern const Method kLzrunMethod;
extern const Method kMaskMethod;
extern const Method kLzwMethod;
extern const Method kBitsplitMethod;
extern const Method kRecordsMethod;
extern const Method kZstdX86Method;
extern const Method kLzarithMethod;

}  // namespace dictfs::codecs
