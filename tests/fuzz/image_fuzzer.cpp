// The reader of images. A fuzzer cannot guess a checksum, so the first byte chooses whether the
// rest is a whole file, a catalog that gets the right checksums, or changes to a sound catalog.
#include "tests/support/image_specimen.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const dictfs::test::ImageSpecimen specimen;
  if (size == 0) return 0;
  const dictfs::ByteView input(data + 1, size - 1);
  if (data[0] == 0) {
    specimen.opens(input);
  } else {
    specimen.opens(data[0] == 1 ? specimen.with_catalog(input) : specimen.edited(input));
  }
  return 0;
}
