#include "fs/report/dry_run.h"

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

std::vector<double> DryRun::write(std::vector<codecs::PageGroup> window,
                                  const std::function<void()>& on_progress) {
  if (window.empty()) return {};
  for (codecs::PageGroup& group : window) group.policy.mode = mode_;
  const auto plan = compressor_.plan(window);
  std::vector<std::vector<codecs::EncodedPage>> encoded(window.size());
  workers_.for_each(window.size(), [&](size_t group) {
    on_progress();
    encoded[group] = compressor_.encode(*plan, window, group).pages;
  });

  std::map<const codecs::Dictionary*, double> shares;
  for (const auto& group : encoded) {
    for (const codecs::EncodedPage& page : group) ++shares[page.dictionary.get()];
  }
  for (auto& [dictionary, share] : shares) {
    const double users = share;
    share = dictionary != nullptr ? static_cast<double>(store_dictionary(*dictionary)) / users : 0;
  }
  std::vector<double> sizes;
  for (size_t group = 0; group < window.size(); ++group) {
    for (size_t i = 0; i < encoded[group].size(); ++i) {
      const codecs::EncodedPage& page = encoded[group][i];
      sizes.push_back(static_cast<double>(record_bytes(page, window[group].pages[i].size())) +
                      shares[page.dictionary.get()]);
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
