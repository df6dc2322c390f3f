// lz4: one LZ4 block. A dictionary's last 64 KiB are the history before the page.
#include <lz4.h>

#include <algorithm>
#include <memory>

#include "base/serial.h"
#include "codecs/dictionary.h"
#include "codecs/encoder_cache.h"
#include "codecs/methods/methods.h"

namespace dictfs::codecs {
namespace {

constexpr size_t kReachBytes = 64 * kKiB;

std::string_view history_of(const Dictionary* dictionary) {
  if (dictionary == nullptr) return "";
  const ByteView history = dictionary->history();
  return as_text(history.last(std::min(history.size(), kReachBytes)));
}

int length_of(auto bytes) {
  return static_cast<int>(std::min(bytes.size(), kReachBytes));
}

EncoderCache::Tables load_history(const Dictionary* dictionary) {
  const auto stream = std::make_shared<LZ4_stream_t>();
  LZ4_initStream(stream.get(), sizeof(LZ4_stream_t));
  const std::string_view history = history_of(dictionary);
  LZ4_loadDict(stream.get(), history.data(), length_of(history));
  return {stream, sizeof(LZ4_stream_t)};
}

int compress(std::string_view page, const EncodeSettings& settings, char* out, int capacity) {
  const Dictionary* dictionary = settings.dictionary;
  // Each level below 0 takes longer strides through bytes that do not match.
  const int acceleration = 1 - std::min(settings.level, 0);
  if (dictionary == nullptr) {
    return LZ4_compress_fast(page.data(), out, length_of(page), capacity, acceleration);
  }
  const auto loaded = EncoderCache::shared().get({dictionary, MethodId::lz4, 0},
                                                 [&] { return load_history(dictionary); });
  LZ4_stream_t stream = *static_cast<const LZ4_stream_t*>(loaded.get());
  return LZ4_compress_fast_continue(&stream, page.data(), out, length_of(page), capacity,
                                    acceleration);
}

std::optional<size_t> encode(ByteView page, const EncodeSettings& settings, MutableBytes payload) {
  if (page.empty() || payload.empty()) return std::nullopt;
  const int size = compress(as_text(page), settings, reinterpret_cast<char*>(payload.data()),
                            length_of(payload));
  if (size <= 0) return std::nullopt;
  return size;
}

void decode(ByteView payload, const Dictionary* dictionary, MutableBytes page) {
  ByteReader::require(!payload.empty() && payload.size() < kReachBytes && !page.empty(),
                      "lz4 payload has an impossible length");
  const std::string_view history = history_of(dictionary);
  const int size = LZ4_decompress_safe_usingDict(
      as_text(payload).data(), reinterpret_cast<char*>(page.data()), length_of(payload),
      length_of(page), history.data(), length_of(history));
  ByteReader::require(size == length_of(page), "lz4 payload does not decode to the page");
}

}  // namespace

const Method kLz4Method{MethodId::lz4, "lz4", true, encode, decode, true};

}  // namespace dictfs::codecs
