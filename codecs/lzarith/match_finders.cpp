#include "codecs/lzarith/match_finders.h"

#include <bit>
#include <cstring>
#include <numeric>
#include <utility>

namespace dictfs::codecs::lzarith {
namespace {

// Of a larger dictionary only the end is searched, which bounds its index to 9 MiB.
constexpr size_t kMaxIndexedBytes = 2 * kMiB;
constexpr size_t kLongHashBytes = 12;
constexpr std::array<size_t, 2> kChainDepths = {12, 12};
constexpr uint64_t kMultiplier = 0x9e3779b97f4a7c15;

static_assert(std::endian::native == std::endian::little);

template <typename Word>
Word load(const uint8_t* bytes) {
  Word word = 0;
  std::memcpy(&word, bytes, sizeof(word));
  return word;
}

}  // namespace

size_t common_length(const uint8_t* left, const uint8_t* right, size_t limit) {
  size_t length = 0;
  for (; length + 8 <= limit; length += 8) {
    const uint64_t difference = load<uint64_t>(left + length) ^ load<uint64_t>(right + length);
    if (difference != 0) return length + std::countr_zero(difference) / 8;
  }
  while (length < limit && left[length] == right[length]) ++length;
  return length;
}

size_t DictionaryIndex::bucket_of(const uint8_t* bytes) const {
  return load<uint32_t>(bytes) * kMultiplier >> (64 - bucket_bits_);
}

DictionaryIndex::DictionaryIndex(ByteView strings)
    : strings_(strings.last(std::min(strings.size(), kMaxIndexedBytes))),
      bucket_bits_(std::clamp<unsigned>(std::bit_width(strings_.size()), 4, 18)),
      starts_((size_t{1} << bucket_bits_) + 1),
      places_(strings_.size() - std::min(strings_.size(), kMinLength - 1)) {
  for (size_t at = 0; at < places_.size(); ++at) ++starts_[bucket_of(&strings_[at])];
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  for (uint32_t at = 0; at < places_.size(); ++at)
    places_[--starts_[bucket_of(&strings_[at])]] = at;
  const auto comes_first = [&](uint32_t left, uint32_t right) {
    const size_t limit = std::min(strings_.size() - std::max(left, right), kNiceLength);
    const size_t length = common_length(&strings_[left], &strings_[right], limit);
    return length < limit ? strings_[left + length] < strings_[right + length] : left > right;
  };
  for (size_t bucket = 0; bucket + 1 < starts_.size(); ++bucket) {
    std::sort(places_.begin() + starts_[bucket], places_.begin() + starts_[bucket + 1],
              comes_first);
  }
}

// A binary search passes both neighbours of the string, and one of them is the longest match.
Token DictionaryIndex::find(ByteView joined, size_t at) const {
  const size_t limit = std::min(joined.size() - at, kMaxLength);
  if (limit < kMinLength) return {};
  const uint8_t* const wanted = &joined[at];
  if (limit >= kMinLength + 2) {
    __builtin_prefetch(&starts_[bucket_of(wanted + 2)]);
    __builtin_prefetch(places_.data() + starts_[bucket_of(wanted + 1)]);
  }
  const size_t bucket = bucket_of(wanted);
  size_t best_length = 0;
  size_t best_place = 0;
  for (size_t low = starts_[bucket], high = starts_[bucket + 1]; low < high;) {
    const size_t middle = (low + high) / 2;
    const size_t place = places_[middle];
    const size_t room = strings_.size() - place;
    const size_t length = common_length(wanted, &strings_[place], std::min(limit, room));
    if (length > best_length) {
      best_length = length;
      best_place = place;
    }
    if (length == limit || length >= kNiceLength) break;
    if (length == room || strings_[place + length] < wanted[length]) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  if (best_length < kMinLength) return {};
  return {static_cast<uint32_t>(at + strings_.size() - best_place),
          static_cast<uint16_t>(best_length), Kind::far};
}

void NearFinder::start(ByteView joined) {
  joined_ = joined;
  inserted_ = 0;
  heads_ = {};
}

std::array<uint16_t, 2> NearFinder::insert(size_t at) {
  std::array<uint8_t, kLongHashBytes> padded{};
  const uint8_t* bytes = &joined_[at];
  if (joined_.size() - at < kLongHashBytes) {
    copy_bytes(joined_.subspan(at), padded.data());
    bytes = padded.data();
  }
  const auto exchange = [&](size_t table, uint64_t key) {
    uint16_t& head = heads_[table][key * kMultiplier >> (64 - kHashBits)];
    return std::exchange(head, static_cast<uint16_t>(at + 1));
  };
  const auto word = load<uint32_t>(bytes);
  links_[0][at] = exchange(2, word);
  links_[1][at] = exchange(3, std::rotl(load<uint64_t>(bytes + 4) * kMultiplier, 32) ^ word);
  return {exchange(0, word & 0xffff), exchange(1, word & 0xffffff)};
}

void NearFinder::find(size_t at, std::vector<Token>& matches) {
  while (inserted_ < at) insert(inserted_++);
  const std::array<uint16_t, 2> latest = insert(inserted_++);
  const size_t limit = std::min(joined_.size() - at, kMaxLength);
  const size_t enough = std::min(limit, kNiceLength);
  size_t best = 1;
  const auto consider = [&](size_t place) {
    if (joined_[place + best] != joined_[at + best]) return;
    const size_t length = common_length(&joined_[place], &joined_[at], limit);
    if (length <= best) return;
    best = length;
    matches.push_back(
        {static_cast<uint32_t>(at - place), static_cast<uint16_t>(length), Kind::near});
  };
  for (const uint16_t next : latest) {
    if (next != 0 && best < enough) consider(next - 1);
  }
  for (size_t chain = 0; chain < links_.size(); ++chain) {
    size_t next = links_[chain][at];
    for (size_t depth = 0; depth < kChainDepths[chain] && next != 0 && best < enough; ++depth) {
      consider(next - 1);
      next = links_[chain][next - 1];
    }
    // The first chain has been through all that the second holds.
    if (next == 0) break;
  }
}

}  // namespace dictfs::codecs::lzarith
