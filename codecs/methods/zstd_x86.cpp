// zstd-x86: the page index that the branch filter used, then the filtered page as a zstd payload.
#include <algorithm>
#include <array>

#include "base/serial.h"
#include "codecs/methods/methods.h"
#include "codecs/x86_filter.h"

namespace dictfs::codecs {
namespace {

constexpr size_t kIndexBytes = 2;

std::optional<size_t> encode(ByteView page, const EncodeSettings& settings, MutableBytes payload) {
  if (payload.size() < kIndexBytes) return std::nullopt;
  const uint64_t page_index = settings.page_index % kX86PageIndexPeriod;
  std::array<uint8_t, kGroupBytes> buffer;
  const MutableBytes filtered(buffer.data(), page.size());
  std::copy_n(page.data(), page.size(), filtered.data());
  filter_pages(filtered, page_index, apply_x86_filter);
  const auto size = kZstdMethod.encode(filtered, settings, payload.subspan(kIndexBytes));
  if (!size) return std::nullopt;
  payload[0] = static_cast<uint8_t>(page_index);
  payload[1] = static_cast<uint8_t>(page_index >> 8);
  return kIndexBytes + *size;
}

void decode(ByteView payload, const Dictionary* dictionary, MutableBytes page) {
  ByteReader reader(payload);
  const uint64_t page_index = reader.fixed(kIndexBytes);
  ByteReader::require(page_index < kX86PageIndexPeriod, "zstd-x86 page index is out of range");
  kZstdMethod.decode(reader.rest(), dictionary, page);
  filter_pages(page, page_index, undo_x86_filter);
}

}  // namespace

const Method kZstdX86Method{MethodId::zstd_x86, "zstd-x86", true, encode, decode, true};

}  // namespace dictfs::codecs
