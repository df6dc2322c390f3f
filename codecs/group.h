// A group is up to four pages that are encoded as one payload, so that each is the dictionary of
// those after it. Its bases, if it has any, are stored pages that come before it in that history.
#pragma once

#include <array>
#include <cstdint>

#include "base/bytes.h"

namespace dictfs::codecs {

// The number by which a store knows a page; 0 is none. A quad is the four names that differ only in
// their last two bits. No group leaves its quad, so however pages are encoded again later, one read
// and four decoded pages give all of a quad.
using PageName = uint64_t;

inline constexpr size_t kGroupPages = 4;
inline constexpr size_t kGroupBytes = kGroupPages * kPageBytes;

// Some pages of one quad.
struct BaseQuad {
  uint64_t quad = 0;  // A page's name over kGroupPages.
  uint8_t pages = 0;  // Bit i stands for the quad's page i.

  static BaseQuad of(PageName page) {
    return {page / kGroupPages, static_cast<uint8_t>(1U << page % kGroupPages)};
  }
  bool operator==(const BaseQuad&) const = default;
};

// Pages from up to two quads, which is what content that has shifted needs.
class Bases {
 public:
  static constexpr size_t kMaxQuads = 2;

  bool empty() const { return size() == 0; }
  size_t size() const { return bits_[0] == 0 ? 0 : bits_[1] == 0 ? 1 : 2; }
  BaseQuad operator[](size_t index) const {
    return {bits_[index] >> kGroupPages, static_cast<uint8_t>(bits_[index] % (1U << kGroupPages))};
  }
  // Joins it to the last one if that is of the same quad. There must be room otherwise.
  void add(BaseQuad base) {
    const size_t count = size();
    const bool joins = count > 0 && (*this)[count - 1].quad == base.quad;
    bits_[joins ? count - 1 : count] |= base.quad << kGroupPages | base.pages;
  }
  // Calls visit(name) in the order of the history.
  template <typename Visit>
  void for_each_page(const Visit& visit) const {
    for (size_t index = 0; index < size(); ++index) {
      const BaseQuad base = (*this)[index];
      for (size_t i = 0; i < kGroupPages; ++i) {
        if ((base.pages >> i & 1) != 0) visit(PageName{base.quad * kGroupPages + i});
      }
    }
  }
  bool operator==(const Bases&) const = default;

 private:
  std::array<uint64_t, kMaxQuads> bits_{};
};

}  // namespace dictfs::codecs
