// zstd: the content of one compressed block. The frame and block headers say nothing that the
// record does not, so they are cut off here and put back for decoding.
#include <algorithm>
#include <array>

#include "base/serial.h"
#include "codecs/dictionary.h"
#include "codecs/encoder_cache.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/zstd_bases.h"
#include "codecs/zstd_api.h"

namespace dictfs::codecs {
namespace {

// The magic number; no content size, checksum or dictionary id; a window of 128 KiB.
constexpr std::array<uint8_t, 6> kFrameHeader = {0x28, 0xb5, 0x2f, 0xfd, 0x00, 0x38};
constexpr size_t kBlockHeaderBytes = 3;
constexpr size_t kMaxGrowthBytes = 256;
constexpr size_t kMaxBlockBytes = kGroupBytes + kMaxGrowthBytes;
using Frame = std::array<uint8_t, ZSTD_FRAMEHEADERSIZE_MAX + kBlockHeaderBytes + kMaxBlockBytes>;

// The header of a compressed block that ends its frame.
uint64_t block_header(size_t content_bytes) {
  return content_bytes << 3 | 0b101;
}

ZSTD_compressionParameters parameters_for(int level, const Dictionary& dictionary) {
  ZSTD_compressionParameters parameters =
      ZSTD_getCParams(level, kPageBytes, dictionary.content().size());
  // Instructions and fields repeat in shorter pieces than words do.
  if (dictionary.type() == DataType::executable || dictionary.type() == DataType::database) {
    parameters.minMatch = std::min(parameters.minMatch, 4U);
  }
  // With a larger window the high levels split a page into several blocks. The whole dictionary
  // stays in reach regardless.
  parameters.windowLog = std::min(parameters.windowLog, 16U);
  // These hold the tables of any dictionary to 9 MiB.
  parameters.hashLog = std::min(parameters.hashLog, 18U);
  parameters.chainLog = std::min(parameters.chainLog, 21U);
  // Deeper searches double the time for under 1%.
  parameters.searchLog = std::min(parameters.searchLog, 4U);
  parameters.targetLength = std::min(parameters.targetLength, 64U);
  return parameters;
}

EncoderCache::Tables build_tables(const Dictionary& dictionary, int level) {
  const ByteView content = dictionary.content();
  const std::shared_ptr<ZSTD_CDict> tables = own(ZSTD_createCDict_advanced(
      content.data(), content.size(), ZSTD_dlm_byRef,
      dictionary.has_entropy_tables() ? ZSTD_dct_fullDict : ZSTD_dct_rawContent,
      parameters_for(level, dictionary), ZSTD_defaultCMem));
  return {tables, ZSTD_sizeof_CDict(tables.get())};
}

size_t compress(ByteView page, const EncodeSettings& settings, Frame& frame) {
  thread_local const ZstdPtr<ZSTD_CCtx> context = own(ZSTD_createCCtx());
  if (settings.dictionary == nullptr) {
    return ZSTD_compressCCtx(context.get(), frame.data(), frame.size(), page.data(), page.size(),
                             settings.level);
  }
  const auto tables = EncoderCache::shared().get(
      {settings.dictionary, MethodId::zstd, settings.level},
      [&] { return build_tables(*settings.dictionary, settings.level); });
  return ZSTD_compress_usingCDict(context.get(), frame.data(), frame.size(), page.data(),
                                  page.size(), static_cast<const ZSTD_CDict*>(tables.get()));
}

std::optional<size_t> cut_block(const Frame& frame, size_t frame_bytes, MutableBytes payload) {
  if (zstd_failed(frame_bytes)) return std::nullopt;
  ByteReader reader({frame.data(), frame_bytes});
  reader.bytes(ZSTD_frameHeaderSize(frame.data(), frame_bytes));
  const uint64_t header = reader.fixed(kBlockHeaderBytes);
  const ByteView block = reader.rest();
  if (header != block_header(block.size()) || block.size() > payload.size()) return std::nullopt;
  std::copy_n(block.data(), block.size(), payload.data());
  return block.size();
}

std::optional<size_t> encode(ByteView page, const EncodeSettings& settings, MutableBytes payload) {
  Frame frame;
  return cut_block(frame, compress(page, settings, frame), payload);
}

// Returns the frame's length.
size_t wrap_block(ByteView payload, size_t decoded_bytes, Frame& frame) {
  ByteReader::require(
      payload.size() <= std::clamp(decoded_bytes, kPageBytes, kGroupBytes) + kMaxGrowthBytes,
      "zstd payload is too long");
  uint8_t* end = copy_bytes(kFrameHeader, frame.data());
  put_fixed({end, kBlockHeaderBytes}, block_header(payload.size()));
  return std::copy_n(payload.data(), payload.size(), end + kBlockHeaderBytes) - frame.data();
}

void decode(ByteView payload, const Dictionary* dictionary, MutableBytes page) {
  Frame frame;
  const size_t size =
      ZSTD_decompress_usingDDict(thread_zstd_decoder(), page.data(), page.size(), frame.data(),
                                 wrap_block(payload, page.size(), frame),
                                 dictionary != nullptr ? dictionary->zstd_tables() : nullptr);
  ByteReader::require(size == page.size(), "zstd payload does not decode to the page");
}

}  // namespace

const Method kZstdMethod{MethodId::zstd, "zstd", true, encode, decode, true};

std::optional<size_t> encode_after_history(ByteView joined, size_t history_bytes, int level,
                                           MutableBytes payload) {
  thread_local const ZstdPtr<ZSTD_CCtx> context = own(ZSTD_createCCtx());
  const ByteView pages = joined.subspan(history_bytes);
  ZSTD_CCtx_reset(context.get(), ZSTD_reset_session_only);
  ZSTD_CCtx_setParameter(context.get(), ZSTD_c_compressionLevel, level);
  ZSTD_CCtx_setParameter(context.get(), ZSTD_c_windowLog, 16);
  ZSTD_CCtx_refPrefix(context.get(), joined.data(), history_bytes);
  Frame frame;
  return cut_block(
      frame, ZSTD_compress2(context.get(), frame.data(), frame.size(), pages.data(), pages.size()),
      payload);
}

void decode_after_history(ByteView payload, ByteView history, MutableBytes out) {
  // A prefix, unlike a dictionary, is plain bytes whatever it starts with. It serves one frame.
  thread_local const ZstdPtr<ZSTD_DCtx> context = own(ZSTD_createDCtx());
  Frame frame;
  const size_t frame_bytes = wrap_block(payload, out.size(), frame);
  if (zstd_failed(ZSTD_DCtx_refPrefix(context.get(), history.data(), history.size()))) {
    throw std::bad_alloc();
  }
  const size_t size =
      ZSTD_decompressDCtx(context.get(), out.data(), out.size(), frame.data(), frame_bytes);
  ByteReader::require(size == out.size(), "zstd payload does not decode to the page");
}

}  // namespace dictfs::codecs
