#include "fs/report/dry_run.h"

#include <algorithm>
#include <array>
#include <deque>
#include <map>
#include <unordered_set>

#include "codecs/similar/base_proposal.h"
#include "store/data/run_batch.h"

namespace dictfs::fs::report {
namespace {

// A window as a store would encode it: without its exact copies, and with bases proposed.
class MatchedWindow {
 public:
  MatchedWindow(std::span<const codecs::PageRun> window, codecs::Mode mode) {
    const auto allowed = codecs::Compressor::allowed({}, mode);
    std::unordered_set<std::string_view> met;
    codecs::RecentPages recent;
    for (size_t index = 0; index < window.size(); ++index) {
      codecs::PageRun run{mode};
      std::vector<size_t> places;
      for (size_t place = 0; place < window[index].pages.size(); ++place) {
        codecs::InputPage page = window[index].pages[place];
        if (!met.insert(as_text(page.bytes)).second) continue;
        if (allowed.bases)
          page.fingerprint = &prints_.emplace_back(codecs::Fingerprint::of(page.bytes));
        run.pages.push_back(page);
        places.push_back(place);
      }
      codecs::name_pages(run, (index + 1) * codecs::kRunPages);
      codecs::propose_bases(run, allowed.groups, recent, [](codecs::PageName) { return true; });
      runs.push_back(std::move(run));
      origins.push_back(std::move(places));
    }
  }

  ByteView base(codecs::PageName name) const {
    const size_t index = name / codecs::kRunPages - 1;
    const size_t slot = name % codecs::kRunPages;
    if (index >= runs.size() || slot >= runs[index].pages.size()) return {};
    const codecs::InputPage& page = runs[index].pages[slot];
    return page.proposed.empty() ? page.bytes : ByteView();
  }

  std::vector<codecs::PageRun> runs;
  std::vector<std::vector<size_t>> origins;  // Each page's place in the run that it came from.

 private:
  std::deque<codecs::Fingerprint> prints_;
};

}  // namespace

DryRun::DryRun(codecs::Mode mode, store::WorkerPool& workers) : mode_(mode), workers_(workers) {
  for (codecs::DictionaryPtr& built_in : codecs::make_built_in_dictionaries()) {
    compressor_.add_candidate(std::move(built_in));
  }
}

std::vector<DryRun::RunSizes> DryRun::write(std::span<const codecs::PageRun> window, size_t stride,
                                            const std::function<void()>& on_progress) {
  if (window.empty()) return {};
  const MatchedWindow matched(window, mode_);
  const auto plan = compressor_.plan(matched.runs);
  std::vector<std::vector<codecs::EncodedGroup>> encoded(window.size());
  workers_.for_each(divide_up(window.size(), stride), [&](size_t step) {
    on_progress();
    const auto read_base = [&](codecs::PageName name) { return matched.base(name); };
    encoded[step * stride] =
        compressor_.encode(*plan, matched.runs, step * stride, read_base).groups;
  });

  // A dictionary is charged by payload, so that tiny files do not seem to grow.
  struct Charge {
    double dictionary_bytes = 0;
    double payload_bytes = 0;
  };
  std::map<codecs::DictionaryPtr, Charge> charges;
  for (const auto& run : encoded) {
    for (const codecs::EncodedGroup& group : run) {
      if (!group.dictionary) continue;
      Charge& charge = charges[group.dictionary];
      charge.dictionary_bytes += static_cast<double>(store_dictionary(*group.dictionary));
      charge.payload_bytes += static_cast<double>(group.payload_bytes * stride);
    }
  }
  std::vector<RunSizes> sizes(window.size());
  for (size_t run = 0; run < window.size(); run += stride) {
    sizes[run].resize(window[run].pages.size());
    size_t first = 0;
    for (const codecs::EncodedGroup& group : encoded[run]) {
      const auto pages = std::span(matched.runs[run].pages).subspan(first, group.page_count);
      const Charge& charge = charges[group.dictionary];
      const double bytes = static_cast<double>(store::record_bytes_of(group, pages)) +
                           charge.dictionary_bytes * static_cast<double>(group.payload_bytes) /
                               std::max(1.0, charge.payload_bytes);
      double page_bytes = 0;
      for (const auto& page : pages) page_bytes += static_cast<double>(page.bytes.size());
      for (const auto& page : pages) {
        sizes[run][matched.origins[run][first++]] =
            bytes * static_cast<double>(page.bytes.size()) / page_bytes;
      }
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
  const codecs::InputPage input{page};
  return store::record_bytes_of({.payload_bytes = size.value_or(page.size())}, {&input, 1});
}

}  // namespace dictfs::fs::report
