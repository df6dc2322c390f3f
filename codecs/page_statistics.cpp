// The sizes of mask and records payloads are worked out beside their encoders, in methods/.
#include "codecs/page_statistics.h"

#include <cmath>

#include "base/error.h"
#include "codecs/vector/kernels.h"
#include "codecs/vector/padding.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs {
namespace {

using CountTable = std::array<float, kPageBytes + 1>;

const CountTable& count_times_log2() {
  static const CountTable table = [] {
    CountTable products{};
    for (size_t count = 1; count < products.size(); ++count) {
      products[count] = static_cast<float>(count) * std::log2(static_cast<float>(count));
    }
    return products;
  }();
  return table;
}

}  // namespace

PageSurvey survey_page(ByteView page) {
  DICTFS_ASSERT(page.size() <= kPageBytes);
  PageSurvey survey{.size_bytes = page.size()};
  if (page.empty()) return survey;

  // The kernel reads one byte ahead, so the last record is copied even when it is whole.
  const Kernels& kernels = active_kernels();
  const size_t last_at = whole_record_bytes(page.size() - 1);
  const PaddedRecord last(page.subspan(last_at));
  const size_t changes = kernels.survey(page.first(last_at), survey.records.data()) +
                         kernels.survey(last.view(), &survey.records[last_at / kRecordBytes]);
  // The padding has ended the last run, unless that is one of zeros.
  survey.run_count = changes + (page.back() == 0 ? 1 : 0);
  return survey;
}

Histogram count_bytes(ByteView page) {
  DICTFS_ASSERT(page.size() <= kPageBytes);
  // With one table, each repeat of a value would wait for the increment before it.
  std::array<Histogram, kWordBytes> tables{};
  size_t at = 0;
  for (; at + kWordBytes <= page.size(); at += kWordBytes) {
    const uint64_t word = load_word(&page[at]);
    for (size_t i = 0; i < kWordBytes; ++i) ++tables[i][word >> 8 * i & 0xff];
  }
  Histogram histogram{};
  for (; at < page.size(); ++at) ++histogram[page[at]];
  for (const Histogram& table : tables) {
    for (size_t value = 0; value < histogram.size(); ++value) histogram[value] += table[value];
  }
  return histogram;
}

size_t entropy_bytes(const Histogram& histogram) {
  const CountTable& products = count_times_log2();
  size_t total = 0;
  double sum = 0;
  for (const uint16_t count : histogram) {
    total += count;
    sum += products[count];
  }
  return static_cast<size_t>(std::lround((products[total] - sum) / 8));
}

}  // namespace dictfs::codecs
