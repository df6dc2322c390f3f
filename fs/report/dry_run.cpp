#include "fs/report/dry_run.h"

#include <algorithm>
#include <array>
#include <map>

#include "store/data/record.h"
#include "store/meta/schema.h"

namespace dictfs::fs::report {
namespace {

size_t record_bytes(const codecs::EncodedPage& encoded, size_t page_bytes) {
  Bytes header;
  store::Record{.dictionary = encoded.dictionary ? encoded.dictionary->id() : store::DictionaryId{},
                .page_bytes = page_bytes}
      .append_to(header, 0, {});
  return header.size() + encoded.payload_bytes;
}

}  // namespace

DryRun::DryRun(codecs::Mode mode, store::WorkerPool& workers) : mode_(mode), workers_(workers) {
  for (codecs::DictionaryPtr& built_in : codecs::make_built_in_dictionaries()) {
    compressor_.add_candidate(std::move(built_in));
  }
}

std::vector<DryRun::GroupSizes> DryRun::write(std::vector<codecs::PageGroup> window, size_t stride,
                                              const std::function<void()>& on_progress) {
  if (window.empty()) return {};
  for (codecs::PageGroup& group : window) group.policy.mode = mode_;
  const auto plan = compressor_.plan(window);
  std::vector<std::vector<codecs::EncodedPage>> encoded(window.size());
  workers_.for_each(divide_up(window.size(), stride), [&](size_t step) {
    on_progress();
    encoded[step * stride] = compressor_.encode(*plan, window, step * stride).pages;
  });

  // A dictionary is charged by payload, so that tiny files do not seem to grow.
  struct Charge {
    double dictionary_bytes = 0;
    double payload_bytes = 0;
  };
  std::map<codecs::DictionaryPtr, Charge> charges;
  for (const auto& group : encoded) {
    for (const codecs::EncodedPage& page : group) {
      if (!page.dictionary) continue;
      Charge& charge = charges[page.dictionary];
      charge.dictionary_bytes += static_cast<double>(store_dictionary(*page.dictionary));
      charge.payload_bytes += static_cast<double>(page.payload_bytes * stride);
    }
  }
  std::vector<GroupSizes> sizes(window.size());
  for (size_t group = 0; group < window.size(); ++group) {
    for (size_t i = 0; i < encoded[group].size(); ++i) {
      const codecs::EncodedPage& page = encoded[group][i];
      const Charge& charge = charges[page.dictionary];
      const double share =
          static_cast<double>(page.payload_bytes) / std::max(1.0, charge.payload_bytes);
      sizes[group].push_back(
          static_cast<double>(record_bytes(page, window[group].pages[i].size())) +
          share * charge.dictionary_bytes);
    }
  }
  return sizes;
}

// Returns the bytes that this adds to the store.
uint64_t DryRun::store_dictionary(const codecs::Dictionary& dictionary) {
  if (dictionary.id() != store::DictionaryId::none) return 0;
  dictionary.set_id(store::DictionaryId{++stored_dictionaries_});
  if (dictionary.parts().empty()) return dictionary.pack().size() * store::DictionaryInfo::kCopies;
  uint64_t bytes = 0;
  for (const codecs::DictionaryPtr& part : dictionary.parts()) bytes += store_dictionary(*part);
  return bytes;
}

size_t plain_record_bytes(codecs::MethodId method, ByteView page) {
  std::array<uint8_t, kPageBytes> payload;
  const auto size = codecs::find_method(method)->encode(page, {}, {payload.data(), page.size()});
  return record_bytes({.payload_bytes = size.value_or(page.size())}, page.size());
}

}  // namespace dictfs::fs::report
