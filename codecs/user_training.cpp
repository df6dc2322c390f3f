#include "codecs/user_training.h"

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "codecs/dictionary.h"

namespace dictfs::codecs {
namespace {

constexpr double kSamplePages = 6144;

}  // namespace

PagePicker::PagePicker(uint64_t total_pages)
    : stride_(std::max(1.0, static_cast<double>(total_pages) / kSamplePages)) {}

uint64_t PagePicker::next() const {
  return static_cast<uint64_t>(static_cast<double>(taken_) * stride_);
}

Bytes train_for_user(const std::vector<Bytes>& samples, size_t capacity_bytes) {
  if (samples.empty()) {
    throw Error::refused(ENODATA,
                         "there is no data to learn from; name files that are not empty and not "
                         "marked user.dictfs.learn=no");
  }
  const std::vector<ByteView> views(samples.begin(), samples.end());
  if (auto content = train_dictionary(views, capacity_bytes, Mode::max)) return std::move(*content);
  throw Error::refused(ENODATA,
                       "the data has too little in common, or is compressed already; give it more "
                       "files of one kind");
}

}  // namespace dictfs::codecs
