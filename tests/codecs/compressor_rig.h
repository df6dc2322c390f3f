// Drives a Compressor as a store does with independent pages, and checks that each decodes.
#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <atomic>
#include <vector>

#include "base/serial.h"
#include "codecs/compressor.h"
#include "tests/support/sample_data.h"

namespace dictfs::codecs {

struct TestFile {
  Bytes bytes;
  Policy policy;
  uint64_t number = 0;  // 0 gets a new one.
  uint64_t first_page = 0;
};

struct Written {
  std::vector<EncodedGroup> pages;
  Bytes payloads;

  size_t count(MethodId method) const {
    return std::ranges::count(pages, method, &EncodedGroup::method);
  }
  size_t count(DictionaryKind kind) const {
    return std::ranges::count_if(pages, [&](const EncodedGroup& page) {
      return page.dictionary && page.dictionary->kind() == kind;
    });
  }
  size_t count(const DictionaryPtr& dictionary) const {
    return std::ranges::count(pages, dictionary, &EncodedGroup::dictionary);
  }
};

inline Bytes decode_page(const EncodedGroup& page, ByteView payload, size_t page_bytes) {
  Bytes decoded(page_bytes);
  find_method(page.method)->decode(payload, page.dictionary.get(), decoded);
  return decoded;
}

class CompressorRig {
 public:
  explicit CompressorRig(CompressorOptions options = {}) : compressor(std::move(options)) {}

  // Writes the files as one window.
  Written write(const std::vector<TestFile>& files) {
    std::vector<PageRun> window;
    for (const TestFile& file : files) add_pages(file, window);
    const auto plan = compressor.plan(window);
    Written written;
    for (size_t i = 0; i < window.size(); ++i) {
      const EncodedRun run =
          compressor.encode(*plan, window, i, [](PageName) { return ByteView(); });
      check_and_number(window[i], run);
      written.pages.insert(written.pages.end(), run.groups.begin(), run.groups.end());
      ByteWriter(written.payloads).bytes(run.payloads);
    }
    return written;
  }
  Written write(Bytes bytes, Policy policy = {}) {
    return write(std::vector{TestFile{std::move(bytes), policy}});
  }

  Compressor compressor;

 private:
  void add_pages(const TestFile& file, std::vector<PageRun>& window) {
    const uint64_t number = file.number != 0 ? file.number : ++last_number_;
    for (size_t start = 0; start < file.bytes.size(); start += kPageBytes) {
      append_page(window,
                  {.bytes = {&file.bytes[start], std::min(kPageBytes, file.bytes.size() - start)},
                   .file = number,
                   .index = file.first_page + start / kPageBytes,
                   .may_join = false},
                  file.policy);
    }
  }

  void check_and_number(const PageRun& run, const EncodedRun& encoded) {
    ASSERT_EQ(encoded.groups.size(), run.pages.size());
    ByteReader payloads(encoded.payloads);
    for (size_t i = 0; i < run.pages.size(); ++i) {
      const EncodedGroup& page = encoded.groups[i];
      const size_t size = run.pages[i].bytes.size();
      EXPECT_LE(page.payload_bytes, size);
      EXPECT_TRUE(as_text(decode_page(page, payloads.bytes(page.payload_bytes), size)) ==
                  as_text(run.pages[i].bytes));
      if (page.dictionary) number(*page.dictionary);
    }
    EXPECT_TRUE(payloads.done());
  }

  void number(const Dictionary& dictionary) {
    for (const DictionaryPtr& part : dictionary.parts()) number(*part);
    if (dictionary.id() == DictionaryId::none) dictionary.set_id(DictionaryId(++last_number_));
  }

  std::atomic<uint32_t> last_number_ = 1000;
};

// Random pages in which the same `shared_bytes` open every `period_bytes`.
inline Bytes pages_sharing(size_t page_count, size_t shared_bytes, size_t period_bytes,
                           uint64_t seed) {
  Bytes bytes = samples::random(page_count * kPageBytes, seed);
  for (size_t start = 0; start < bytes.size(); start += period_bytes) {
    if (start >= kPageBytes) std::copy_n(&bytes[start % kPageBytes], shared_bytes, &bytes[start]);
  }
  return bytes;
}

// Text made of long phrases that belong to `topic`, in an order that `seed` decides.
inline Bytes phrases(size_t size_bytes, uint64_t topic, uint64_t seed) {
  constexpr size_t kPhraseBytes = 32;
  Bytes book = samples::random(128 * kPhraseBytes, topic + 77000);
  for (uint8_t& byte : book) byte = 'a' + byte % 26;
  Bytes text;
  for (const uint8_t pick : samples::random(divide_up(size_bytes, kPhraseBytes), seed)) {
    ByteWriter(text).bytes(ByteView(book).subspan(pick % 128 * kPhraseBytes, kPhraseBytes));
  }
  text.resize(size_bytes);
  return text;
}

// Instructions that call and load a few fixed addresses, each time from a new distance.
inline Bytes machine_code(size_t size_bytes, uint64_t seed) {
  Bytes code;
  ByteWriter writer(code);
  for (const uint8_t pick : samples::random(size_bytes / 8 + 1, seed)) {
    writer.bytes(as_bytes(pick < 128 ? "\x48\x89\xc7\xe8" : "\x53\x48\x8d\x3d"));
    writer.fixed(uint64_t{pick % 16U} * 40503 - (code.size() + 4), 4);
  }
  code.resize(size_bytes);
  return code;
}

}  // namespace dictfs::codecs
