// Telling an image from a store's folder and from other files.
#pragma once

#include <string>
#include <string_view>

namespace dictfs::store {

// The first bytes of every image.
inline constexpr std::string_view kImageMagic = "dictfimg";

// Whether `path` is a regular file that starts like an image. It may yet be cut or damaged.
bool is_image(const std::string& path) noexcept;
// False for what is no regular file. Throws a refusal for a regular file that is no image.
bool is_image_and_no_other_file(const std::string& path);

}  // namespace dictfs::store
