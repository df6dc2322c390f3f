#include "codecs/vector/padding.h"

#include "base/error.h"

namespace dictfs::codecs {

// Not inline: where GCC can see that the length is at most a page, it copies with a string
// instruction that takes as long as the rest of decoding a sparse page.
void copy_with_slack(ByteView bytes, MutableBytes scratch) {
  DICTFS_ASSERT(bytes.size() + kSlackBytes <= scratch.size());
  std::fill_n(std::copy_n(bytes.data(), bytes.size(), scratch.data()), kSlackBytes, 0);
}

}  // namespace dictfs::codecs
