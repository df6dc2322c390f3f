// Each method is defined in the file of its name, and listed in codecs/method_table.cpp.
#pragma once

#include "codecs/method.h"

namespace dictfs::codecs {

extern const Method kRawMethod;
extern const Method kFillMethod;
extern const Method kLz4Method;
extern const Method kZstdMethod;

}  // namespace dictfs::codecs
