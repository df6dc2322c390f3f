#include "codecs/selection/group_encoder.h"

#include <algorithm>
#include <cstring>

#include "base/serial.h"
#include "codecs/lzarith/lzarith.h"
#include "codecs/methods/methods.h"
#include "codecs/similar/fingerprint.h"

namespace dictfs::codecs {
namespace {

// What a store spends beside a payload: on each record, and on each quad of bases.
constexpr size_t kRecordOverheadBytes = 8;
constexpr size_t kBaseQuadBytes = 10;
// Bases slow a read down and keep the pages from being bases themselves, so a small gain is a loss.
constexpr size_t kMinBaseSavingPercent = 20;
constexpr size_t kMinSpareSavingPercent = 4;
// No dictionary beats LZ4 by so much that such a payload would need a trial against it.
constexpr size_t kClearWinOverLz4 = 8;
// After proposals have failed, up to this many are passed over unless they are for near copies.
constexpr size_t kMaxSkips = 7;

}  // namespace

EncodedRun GroupEncoder::encode() {
  result_.groups.reserve(run_.pages.size());
  result_.payloads.reserve(run_.pages.size() * kPageBytes);
  const bool may_group = rules_.may_group(run_.mode);
  for (size_t first = 0, count = 0; first < run_.pages.size(); first += count) {
    count = may_group ? run_.joinable_from(first) : 1;
    const InputPage& page = run_.pages[first];
    if (page.proposed.empty()) {
      encode_without_bases(first, count);
    } else if (skips_left_ > 0 && !page.is_near_copy) {
      --skips_left_;
      encode_without_bases(first, count);
    } else {
      encode_with_proposal(first, count);
    }
  }
  return std::move(result_);
}

Bases GroupEncoder::load_bases(const Bases& proposed, size_t& history_bytes) {
  Bases loaded;
  proposed.for_each_page([&](PageName name) {
    const ByteView page = trim_zeros(read_base_(name));
    if (page.empty()) return;
    std::memcpy(&joined_[history_bytes], page.data(), page.size());
    history_bytes += page.size();
    loaded.add(BaseQuad::of(name));
  });
  return loaded;
}

bool GroupEncoder::encode_with_bases(size_t first, size_t count, const Bases& wanted) {
  size_t history_bytes = 0;
  const Bases bases = load_bases(wanted, history_bytes);
  if (bases.empty()) return false;
  const ByteView pages = join(first, count, history_bytes);
  const ByteView all(joined_.data(), history_bytes + pages.size());
  std::array<uint8_t, kGroupBytes> buffer;
  const MutableBytes payload(buffer.data(), rules_.payload_limit(pages.size()));
  const SearchSpace& space = *planned_[first].space;
  Choice choice{&kZstdMethod};
  std::optional<size_t> size;
  if (space.has_method(MethodId::lzarith)) {
    choice = {&kLzarithMethod, selector_.favourite_for(pages, space)};
    size = lzarith::encode(all, history_bytes, {dictionary_of(choice.candidate)}, payload);
  } else {
    size = encode_after_history(all, history_bytes, effort_of(run_.mode).level, payload);
  }
  if (!size) return false;
  add({choice, payload.first(*size)}, count);
  result_.groups.back().bases = bases;
  return true;
}

void GroupEncoder::encode_with_proposal(size_t first, size_t count) {
  const Mark start = mark();
  if (!encode_with_bases(first, count, run_.pages[first].proposed)) {
    return encode_without_bases(first, count);
  }
  const ByteView pages = join(first, count, 0);
  std::array<uint8_t, kGroupBytes> payload;
  const size_t cost = cost_since(start);
  const size_t clear_bytes = cost * kClearWinOverLz4;
  if (clear_bytes < pages.size() && !kLz4Method.encode(pages, {}, {payload.data(), clear_bytes})) {
    rejections_ = 0;
    return;
  }
  const Mark middle = mark();
  encode_without_bases(first, count);
  const bool is_spare =
      std::ranges::all_of(std::span(run_.pages).subspan(first, count), &InputPage::is_spare);
  const size_t min_saving = is_spare ? kMinSpareSavingPercent : kMinBaseSavingPercent;
  if (cost * 100 <= cost_since(middle) * (100 - min_saving)) {
    erase(middle, mark());
    rejections_ = 0;
  } else {
    erase(start, middle);
    skips_left_ = std::min(rejections_++, kMaxSkips);
  }
}

void GroupEncoder::encode_without_bases(size_t first, size_t count) {
  for (const size_t end = first + count; first < end; first += planned_[first].group_pages) {
    const PlannedPage& planned = planned_[first];
    if (!planned.bases.empty() && encode_with_bases(first, planned.group_pages, planned.bases)) {
      continue;
    }
    if (planned.group_pages > 1) {
      encode_group(first, planned.group_pages);
    } else {
      encode_apart(first, 1);
    }
  }
}

void GroupEncoder::encode_group(size_t first, size_t count) {
  const InputPage& page = run_.pages[first];
  const SearchSpace& space = *planned_[first].space;
  const Selection selection = selector_.select_for_group(
      {join(first, count, 0), page.file, page.index}, space, planned_[first].sub_block);
  if (selection.choice.method == nullptr) return encode_apart(first, count);
  const Mark start = mark();
  add(selection, count);
  const size_t cost = cost_since(start);
  size_t least_apart = 0;
  for (size_t i = first; i < first + count && least_apart < cost; ++i) {
    least_apart += least_bytes_by_statistics(run_.pages[i].bytes, space) + kRecordOverheadBytes;
  }
  if (least_apart >= cost) return;
  const Mark middle = mark();
  encode_apart(first, count);
  if (cost_since(middle) <= cost) {
    erase(start, middle);
  } else {
    erase(middle, mark());
  }
}

void GroupEncoder::encode_apart(size_t first, size_t count) {
  for (size_t i = first; i < first + count; ++i) {
    const InputPage& page = run_.pages[i];
    add(selector_.select({page.bytes, page.file, page.index}, *planned_[i].space,
                         planned_[i].sub_block),
        1);
  }
}

ByteView GroupEncoder::join(size_t first, size_t count, size_t offset) {
  uint8_t* const start = joined_.data() + offset;
  uint8_t* end = start;
  for (const InputPage& page : std::span(run_.pages).subspan(first, count)) {
    end = std::copy_n(page.bytes.data(), page.bytes.size(), end);
  }
  return {start, end};
}

void GroupEncoder::add(const Selection& selection, size_t page_count) {
  const Candidate* candidate = selection.choice.candidate;
  ByteWriter(result_.payloads).bytes(selection.payload);
  result_.groups.push_back({.page_count = page_count,
                            .method = selection.choice.method->id,
                            .dictionary = candidate != nullptr ? candidate->dictionary : nullptr,
                            .payload_bytes = selection.payload.size()});
}

size_t GroupEncoder::cost_since(Mark start) const {
  size_t cost = 0;
  for (const EncodedGroup& group : std::span(result_.groups).subspan(start.groups)) {
    cost += kRecordOverheadBytes + group.bases.size() * kBaseQuadBytes + group.payload_bytes;
  }
  return cost;
}

void GroupEncoder::erase(Mark from, Mark to) {
  auto& [groups, payloads] = result_;
  groups.erase(groups.begin() + from.groups, groups.begin() + to.groups);
  payloads.erase(payloads.begin() + from.payload_bytes, payloads.begin() + to.payload_bytes);
}

}  // namespace dictfs::codecs
