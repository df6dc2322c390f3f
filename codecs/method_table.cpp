#include <algorithm>
#include <array>

#include "codecs/method.h"
#include "codecs/methods/methods.h"

namespace dictfs::codecs {
namespace {

// In order of id.
constexpr std::array kMethods = {
    &kRawMethod,     &kFillMethod,    &kLz4Method,     &kZstdMethod, &kRleMethod,
    &kArithMethod,   &kLzrunMethod,   &kMaskMethod,    &kLzwMethod,  &kBitsplitMethod,
    &kRecordsMethod, &kZstdX86Method, &kLzarithMethod,
};

template <typename Key>
const Method* find_by(Key Method::*field, Key key) {
  const auto found =
      std::ranges::find_if(kMethods, [&](const Method* method) { return method->*field == key; });
  return found == kMethods.end() ? nullptr : *found;
}

}  // namespace

std::span<const Method* const> all_methods() {
  return kMethods;
}

const Method* find_method(MethodId id) {
  return find_by(&Method::id, id);
}

const Method* find_method(std::string_view name) {
  return find_by(&Method::name, name);
}

}  // namespace dictfs::codecs
