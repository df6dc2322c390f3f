// A small image with a little of everything, and forgeries of it whose checksums are right.
#pragma once

#include <string>

#include "base/bytes.h"
#include "base/function_ref.h"
#include "store/image/image_format.h"
#include "tests/support/test_store.h"

namespace dictfs::test {

// Packs what `fill` puts into a store, and returns the image's bytes.
Bytes packed(FunctionRef<void(fs::Filesystem&)> fill);

class ImageSpecimen {
 public:
  ImageSpecimen();

  const Bytes& bytes() const { return bytes_; }
  // With another catalog, in its stored form.
  Bytes with_catalog(ByteView stored) const;
  Bytes with_columns(FunctionRef<void(store::image::Column, Bytes&)> change) const;
  // Every five bytes of `edits` change one place in a column.
  Bytes edited(ByteView edits) const;

  // Writes the image to a file, which lasts until the next call.
  std::string save(ByteView image) const;
  // Opens, checks and reads the image. False if it is refused, and a logic_error if it opens
  // as anything but a sound tree.
  bool opens(ByteView image) const;

 private:
  TempFolder folder_;
  Bytes bytes_;
  store::image::Header header_;
  store::image::Catalog catalog_;
};

}  // namespace dictfs::test
