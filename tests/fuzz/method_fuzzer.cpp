// One method's decoder on arbitrary bytes, and its encoder on whatever page comes out.
// Built once for each method: DICTFS_FUZZ_METHOD names it, and DICTFS_FUZZ_DICTIONARY adds one.
#include "codecs/dictionary.h"
#include "codecs/learning/trainer.h"
#include "codecs/lzarith/lzarith.h"
#include "codecs/methods/zstd_bases.h"
#include "codecs/similar/fingerprint.h"
#include "codecs/vector/kernels.h"
#include "tests/codecs/payloads.h"
#include "tests/support/sample_data.h"

namespace dictfs::codecs {
namespace {

const Dictionary* fuzzed_dictionary() {
#ifdef DICTFS_FUZZ_DICTIONARY
  static const DictionaryPtr dictionary = [] {
    const Bytes text = samples::json(64 * kPageBytes, 1);
    std::vector<SourcePage> pages;
    for (size_t at = 0; at < text.size(); at += kPageBytes)
      pages.push_back({{&text[at], kPageBytes}});
    const TrainingGoal goal{.capacity_bytes = 2 * kPageBytes};
    return Dictionary::make(DictionaryKind::learned, DataType::json,
                            with_model(train(pages, goal).value(), pages, 1, goal));
  }();
  return dictionary.get();
#else
  return nullptr;
#endif
}

// Every kernel set must come to the same page or the same refusal, and write all of the page.
std::optional<Bytes> decode_on_every_path(const Method& method, ByteView payload,
                                          size_t page_bytes) {
  std::optional<Bytes> page = try_decode(method, payload, page_bytes, fuzzed_dictionary(), 0);
  for (const Kernels* kernels : supported_kernels()) {
    if (kernels == &active_kernels() && supported_kernels().size() > 1) continue;
    const KernelsOverride use(*kernels);
    DICTFS_ASSERT(try_decode(method, payload, page_bytes, fuzzed_dictionary()) == page);
  }
  return page;
}

// Returns the payload, once it has been seen to give the page back.
Bytes round_trip(const Method& method, ByteView page) {
  const std::optional<Bytes> payload = try_encode(method, page, kAmpleBytes, fuzzed_dictionary());
  DICTFS_ASSERT(!payload || decode_on_every_path(method, *payload, page.size()) == copy_of(page));
  return payload.value_or(Bytes());
}

// Splits the input into a history and the rest, which is first a payload and then pages.
void fuzz_with_history(ByteView input, size_t number) {
  const size_t history_bytes = std::min(number % 512, input.size());
  const Bytes history = copy_of(input.first(history_bytes));
  const Bytes rest = copy_of(input.subspan(history_bytes));
  if (rest.empty() || rest.size() > kGroupBytes) return;
  Bytes decoded(number % kGroupBytes + 1);
  try {
    decode_after_history(rest, history, decoded);
  } catch (const Error& error) {
    DICTFS_ASSERT(error.kind() == Error::Kind::corruption);
  }
  const Fingerprint print =
      Fingerprint::of(ByteView(rest).first(std::min(rest.size(), kPageBytes)));
  for (const Feature& feature : print.features()) DICTFS_ASSERT(feature.end < rest.size());
  Bytes payload(rest.size());
  const auto size = encode_after_history(input, history_bytes, 3, payload);
  if (!size) return;
  decoded.resize(rest.size());
  decode_after_history(ByteView(payload).first(*size), history, decoded);
  DICTFS_ASSERT(decoded == rest);
}

// Splits the input into a dictionary that claims to have a model, and the rest. That is a payload,
// and then bases and pages.
void fuzz_with_model(ByteView input, size_t number) {
  const size_t content_bytes = std::min(number % 512, input.size());
  Bytes content = copy_of(as_bytes("\x89odds\r\n\x1a"));
  content.insert(content.end(), input.begin(), input.begin() + content_bytes);
  const DictionaryPtr dictionary = Dictionary::make(DictionaryKind::learned, {}, content);
  const Bytes rest = copy_of(input.subspan(content_bytes));
  if (rest.size() > kGroupBytes) return;
  const ByteView bases = ByteView(rest).first(std::min(number / 512, rest.size()));
  Bytes decoded(number % kGroupBytes + 1);
  try {
    lzarith::decode(rest, dictionary.get(), bases, decoded);
  } catch (const Error& error) {
    DICTFS_ASSERT(error.kind() == Error::Kind::corruption);
  }
  Bytes payload(kGroupBytes);
  const auto size = lzarith::encode(rest, bases.size(), {dictionary.get()}, payload);
  if (!size) return;
  decoded.resize(rest.size() - bases.size());
  lzarith::decode(ByteView(payload).first(*size), dictionary.get(), bases, decoded);
  DICTFS_ASSERT(decoded == copy_of(ByteView(rest).subspan(bases.size())));
}

// After a 16-bit number and a byte comes either a payload, with the number as its page's length, or
// a page, whose payload is then damaged at that place. Few mutations would find such a payload.
void fuzz(ByteView input) {
  if (input.size() < 3) return;
  const Method& method = *find_method(DICTFS_FUZZ_METHOD);
  const size_t longest = method.takes_groups ? kGroupBytes : kPageBytes;
  const size_t number = input[0] | input[1] << 8;
  const uint8_t flipped_bits = input[2];
  input = input.subspan(3);
  if (method.id == MethodId::zstd && flipped_bits == 0xff) {
    fuzz_with_history(input, number);
  } else if (method.id == MethodId::lzarith && flipped_bits >= 0xc0) {
    fuzz_with_model(input, number);
  } else if (flipped_bits % 2 == 0) {
    const std::optional<Bytes> page = decode_on_every_path(method, input, number % (longest + 1));
    if (page) round_trip(method, *page);
  } else if (input.size() <= longest) {
    Bytes payload = round_trip(method, input);
    if (!payload.empty()) payload[number % payload.size()] ^= flipped_bits ^ number >> 15;
    decode_on_every_path(method, payload, input.size());
  }
}

}  // namespace
}  // namespace dictfs::codecs

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  dictfs::codecs::fuzz({data, size});
  return 0;
}
