#include "codecs/dictionary_export.h"

#include <cerrno>

#include "base/error.h"
#include "codecs/zstd_api.h"

namespace dictfs::codecs {

Bytes in_zstd_format(const Dictionary& dictionary) {
  if (dictionary.has_entropy_tables()) return copy_of(dictionary.content());
  const ByteView history = dictionary.history();
  // The only sample at hand is the content. Reversed, it keeps its letters and does not match
  // itself.
  const Bytes sample(history.rbegin(), history.rend());
  const size_t sample_bytes = sample.size();
  Bytes file(history.size() + kPageBytes);
  const size_t size = ZDICT_finalizeDictionary(file.data(), file.size(), history.data(),
                                               history.size(), sample.data(), &sample_bytes, 1, {});
  if (zstd_failed(size)) throw Error::refused(EINVAL, "zstd cannot make tables for the dictionary");
  file.resize(size);
  return file;
}

}  // namespace dictfs::codecs
