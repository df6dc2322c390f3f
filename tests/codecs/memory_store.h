// Takes pages through the steps that a store does, and keeps them in memory.
#pragma once

#include <algorithm>
#include <unordered_map>
#include <unordered_set>

#include "base/serial.h"
#include "codecs/compressor.h"
#include "codecs/lzarith/lzarith.h"
#include "codecs/methods/zstd_bases.h"
#include "codecs/similar/base_proposal.h"

namespace dictfs::codecs {

// Not thread-safe.
class MemoryStore {
 public:
  explicit MemoryStore(const CompressorOptions& options) : compressor(options), options_(options) {}

  struct Page {
    InputPage input;
    Policy policy;
  };
  struct Stored {
    std::vector<Fingerprint> prints;
    std::vector<PageRun> runs;
    std::vector<EncodedRun> encoded;
    size_t shared_pages = 0;
  };

  Stored write(const std::vector<Page>& window) {
    Stored stored;
    stored.prints.reserve(window.size());
    for (const Page& page : window) add(page, stored);
    for (PageRun& run : stored.runs) {
      propose_bases(run, Compressor::allowed(options_, run.mode).groups, recent_,
                    [&](PageName name) { return !dependents_.contains(name); });
      for (const InputPage& page : run.pages) {
        if (!page.proposed.empty()) dependents_.insert(page.name);
      }
    }
    const auto plan = compressor.plan(stored.runs);
    for (size_t i = 0; i < stored.runs.size(); ++i) {
      stored.encoded.push_back(compressor.encode(
          *plan, stored.runs, i, [&](PageName name) { return base_content(name); }));
    }
    for (size_t i = 0; i < stored.runs.size(); ++i) {
      add_rejected(stored.runs[i], stored.encoded[i], recent_);
      auto page = stored.runs[i].pages.begin();
      for (const EncodedGroup& group : stored.encoded[i].groups) {
        for (size_t n = 0; n < group.page_count; ++n, ++page) {
          if (group.bases.empty()) dependents_.erase(page->name);
        }
      }
    }
    return stored;
  }

  // Whether every payload gives its pages back, from bases that have none themselves.
  bool decodes(const Stored& stored) const {
    for (size_t i = 0; i < stored.runs.size(); ++i) {
      ByteReader payloads(stored.encoded[i].payloads);
      auto page = stored.runs[i].pages.begin();
      for (const EncodedGroup& group : stored.encoded[i].groups) {
        Bytes joined;
        for (size_t n = 0; n < group.page_count; ++n) ByteWriter(joined).bytes(page++->bytes);
        if (group.payload_bytes > joined.size() ||
            decode(group, payloads.bytes(group.payload_bytes), joined.size()) != joined) {
          return false;
        }
      }
      if (!payloads.done() || page != stored.runs[i].pages.end()) return false;
    }
    return true;
  }

  Compressor compressor;

 private:
  void add(Page page, Stored& stored) {
    InputPage& input = page.input;
    const Compressor::Allowed allowed = Compressor::allowed(options_, page.policy.mode);
    if (allowed.sharing && page.policy.learn) {
      input.fingerprint = &stored.prints.emplace_back(
          allowed.bases ? Fingerprint::of(input.bytes) : Fingerprint::of_whole(input.bytes));
      const auto copy = pages_.find(recent_.find_whole(*input.fingerprint));
      if (copy != pages_.end() && std::ranges::equal(copy->second, input.bytes)) {
        ++stored.shared_pages;
        return;
      }
    }
    append_page(stored.runs, input, page.policy);
    std::vector<InputPage>& pages = stored.runs.back().pages;
    if (pages.size() == 1) ++last_run_;
    const PageName name = pages.back().name = last_run_ * kRunPages + pages.size() - 1;
    if (input.fingerprint == nullptr) return;
    recent_.add_whole(name, *input.fingerprint);
    pages_[name] = copy_of(input.bytes);
  }

  ByteView base_content(PageName name) const {
    const auto found = pages_.find(name);
    return found == pages_.end() || dependents_.contains(name) ? ByteView() : found->second;
  }

  Bytes decode(const EncodedGroup& group, ByteView payload, size_t size_bytes) const {
    Bytes decoded(size_bytes);
    Bytes history;
    group.bases.for_each_page(
        [&](PageName name) { ByteWriter(history).bytes(trim_zeros(base_content(name))); });
    if (group.bases.empty()) {
      find_method(group.method)->decode(payload, group.dictionary.get(), decoded);
    } else if (group.method == MethodId::lzarith) {
      lzarith::decode(payload, group.dictionary.get(), history, decoded);
    } else {
      decode_after_history(payload, history, decoded);
    }
    return decoded;
  }

  const CompressorOptions options_;
  RecentPages recent_;
  uint64_t last_run_ = 0;
  std::unordered_map<PageName, Bytes> pages_;
  std::unordered_set<PageName> dependents_;  // Pages that have bases, or may be about to.
};

}  // namespace dictfs::codecs
