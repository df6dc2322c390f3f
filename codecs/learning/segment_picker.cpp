// Greedy set cover. A gram is worth the number of other pages that hold it, not the number of times
// that it occurs, since a page finds its own repeats without help. Taking a segment makes its grams
// worthless, so scores only fall, and a stale score in the heap is an upper bound.
#include "codecs/learning/segment_picker.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <memory>
#include <queue>
#include <vector>

#include "base/error.h"
#include "codecs/selection/sketch.h"

namespace dictfs::codecs {
namespace {

// Segments begin and end at the edges of pieces.
constexpr size_t kPiecesPerSegment = 8;

class SegmentPicker {
 public:
  SegmentPicker(std::span<const ByteView> samples, const PickerSettings& settings)
      : settings_(settings),
        piece_bytes_(std::clamp<size_t>(std::bit_floor(settings.capacity_bytes / 512), 16, 128)) {
    size_t sample_bytes = 0;
    for (const ByteView sample : samples) sample_bytes += sample.size();
    const size_t expected_grams = sample_bytes >> settings.sparsity_log;
    cells_.resize(std::clamp<size_t>(std::bit_ceil(2 * expected_grams), 1 << 12, 1 << 21));
    grams_.reserve(expected_grams + expected_grams / 4);
    pieces_.reserve(sample_bytes / piece_bytes_ + samples.size() + 1);
    for (const ByteView sample : samples) count_grams(sample);
    pieces_.push_back({nullptr, static_cast<uint32_t>(grams_.size()), 0});
    size_t empty_cells = 1;
    for (Cell& cell : cells_) {
      empty_cells += cell.worth == 0 ? 1 : 0;
      cell.worth -= cell.worth != 0 ? 1 : 0;
    }
    // Unrelated grams that share a cell look like sharing. This is how many do, on average.
    const float crowding =
        std::log(static_cast<float>(cells_.size() + 1) / static_cast<float>(empty_cells));
    min_sharing_ = settings.min_sharing + crowding;
  }

  Bytes pick() {
    std::vector<std::pair<uint32_t, uint32_t>> scored;
    for (size_t i = 0; i + 1 < pieces_.size(); i += kPiecesPerSegment / settings_.overlap) {
      if (const uint32_t value = score(i); value != 0) scored.emplace_back(value, i);
    }
    std::priority_queue<std::pair<uint32_t, uint32_t>> heap({}, std::move(scored));
    Bytes content(settings_.capacity_bytes);
    size_t free_bytes = content.size();
    while (free_bytes > 0 && !heap.empty()) {
      const uint32_t first = heap.top().second;
      heap.pop();
      const uint32_t value = score(first);
      if (value == 0) continue;
      // Nearly the best is good enough, and saves most of the rescoring.
      if (!heap.empty() && value < heap.top().first / 8 * 7) {
        heap.emplace(value, first);
        continue;
      }
      settings_.scheduler->give_way();
      const ByteView segment = take(first);
      const size_t length = std::min(segment.size(), free_bytes);
      free_bytes -= length;
      std::copy_n(segment.begin(), length, &content[free_bytes]);
    }
    return copy_of(ByteView(content).subspan(free_bytes));
  }

 private:
  struct Cell {
    uint16_t worth = 0;
    uint16_t visit = 0;  // Keeps a gram from counting twice in one page or segment.
  };
  struct Piece {
    const uint8_t* start;
    uint32_t first_gram;
    uint32_t bytes_to_page_end;
  };

  void count_grams(ByteView page) {
    settings_.scheduler->give_way();
    if (page.size() < 2 * kGramBytes) return;
    const uint64_t largest_hash = UINT64_MAX >> settings_.sparsity_log;
    const unsigned shift = 64 - settings_.sparsity_log - std::countr_zero(cells_.size());
    const size_t starts = page.size() - kGramBytes + 1;
    std::array<uint64_t, kPageBytes> hashes;
    size_t kept = 0;
    for (size_t start = 0; start < starts; start += piece_bytes_) {
      pieces_.push_back({&page[start], static_cast<uint32_t>(grams_.size() + kept),
                         static_cast<uint32_t>(page.size() - start)});
      const size_t end = std::min(starts, start + piece_bytes_);
#pragma GCC unroll 8
      for (size_t i = start; i < end; ++i) {
        // Without the complement, zeros would hash to zero and all of them would be kept.
        const uint64_t hash = hash_gram(~gram_at(&page[i]));
        hashes[kept] = hash;
        kept += hash <= largest_hash ? 1 : 0;
      }
    }
    // Repetitive pages can hit far more often than chance, and must not use memory to match.
    const size_t allowed = 4 * kPageBytes >> settings_.sparsity_log;
    kept = std::min(kept, allowed);
    const auto end_gram = static_cast<uint32_t>(grams_.size() + kept);
    for (size_t i = pieces_.size(); i-- > 0 && pieces_[i].first_gram > end_gram;) {
      pieces_[i].first_gram = end_gram;
    }
    const uint16_t visit = ++visit_;
    for (size_t i = 0; i < kept; ++i) {
      grams_.push_back(static_cast<uint32_t>(hashes[i] >> shift));
      Cell& cell = cells_[grams_.back()];
      cell.worth += cell.visit != visit ? 1 : 0;
      cell.visit = visit;
    }
  }

  size_t segment_end(size_t first) const {
    const size_t starts = pieces_[first].bytes_to_page_end - kGramBytes + 1;
    return first + std::min<size_t>(kPiecesPerSegment, divide_up(starts, piece_bytes_));
  }

  std::span<const uint32_t> grams_of(size_t first, size_t end) const {
    return {grams_.data() + pieces_[first].first_gram, grams_.data() + pieces_[end].first_gram};
  }

  uint32_t worth_of(size_t first, size_t end) {
    const uint16_t visit = ++visit_;
    uint32_t sum = 0;
    for (const uint32_t gram : grams_of(first, end)) {
      Cell& cell = cells_[gram];
      sum += cell.visit != visit ? cell.worth : 0;
      cell.visit = visit;
    }
    return sum;
  }

  // 0 if the segment would not repay its room.
  uint32_t score(size_t first) {
    const size_t end = segment_end(first);
    const uint32_t worth = worth_of(first, end);
    const size_t usual_grams = (end - first) * piece_bytes_ >> settings_.sparsity_log;
    return static_cast<float>(worth) > min_sharing_ * static_cast<float>(usual_grams) ? worth : 0;
  }

  // Leaves out the pieces at either end that add little.
  ByteView take(size_t first) {
    size_t end = segment_end(first);
    const size_t little = worth_of(first, end) / (end - first) / 4;
    while (first + 1 < end && worth_of(first, first + 1) <= little) ++first;
    while (first + 1 < end && worth_of(end - 1, end) <= little) --end;
    for (const uint32_t gram : grams_of(first, end)) cells_[gram].worth = 0;
    const size_t length = (end - first) * piece_bytes_ + kGramBytes - 1;
    return {pieces_[first].start, std::min<size_t>(length, pieces_[first].bytes_to_page_end)};
  }

  const PickerSettings settings_;
  const size_t piece_bytes_;
  std::vector<Cell> cells_;
  std::vector<uint32_t> grams_;  // Indexes of cells, in the order of the samples.
  std::vector<Piece> pieces_;    // Ends with an empty one.
  uint16_t visit_ = 0;
  float min_sharing_ = 0;
};

}  // namespace

Bytes pick_segments(std::span<const ByteView> samples, const PickerSettings& settings) {
  DICTFS_ASSERT(samples.size() <= kMaxPickerSamples);
  return SegmentPicker(samples, settings).pick();
}

}  // namespace dictfs::codecs
