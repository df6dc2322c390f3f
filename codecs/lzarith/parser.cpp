// A shortest-path search over a stretch of the text at a time, at the prices that the coder has
// reached by then. What a token costs depends on the distances before it, so each place keeps two
// ways of arriving, whose last distances differ.
#include "codecs/lzarith/parser.h"

#include <cmath>

namespace dictfs::codecs::lzarith {
namespace {

constexpr uint32_t kBitPrice = 256;
constexpr unsigned kPriceIndexShift = 4;
constexpr uint32_t kUnreached = UINT32_MAX;
// A stretch ends at the first place after so many bytes that no match crosses, or else at the
// limit.
constexpr size_t kMinStretchBytes = 128;
constexpr size_t kMaxStretchBytes = 1024;
// The prices of lengths are worked out anew after this many tokens.
constexpr size_t kTokensPerRefresh = 256;
// The second arrival goes on only if it costs no more than this over the first.
constexpr uint32_t kSecondSlack = 8 * kBitPrice;
// A place is passed over if the next one costs no more than this over it.
constexpr uint32_t kSkipSlack = 3 * kBitPrice / 2;

using PriceTable = std::array<uint16_t, (size_t{1} << 16 >> kPriceIndexShift)>;

const PriceTable kPrices = []() noexcept {
  PriceTable prices{};
  for (size_t i = 0; i < prices.size(); ++i) {
    const double chance = (static_cast<double>(i) + 0.5) / static_cast<double>(prices.size());
    prices[i] = static_cast<uint16_t>(std::lround(-std::log2(chance) * kBitPrice));
  }
  return prices;
}();

struct PricingSink {
  void row_bit(size_t context, size_t index, bool bit) {
    price += price_of(probabilities.row(context)[index], bit);
  }
  void shared_bit(size_t index, bool bit) { price += price_of(probabilities.shared()[index], bit); }
  void even_bits(uint32_t /*value*/, unsigned count) { price += count * kBitPrice; }

  Probabilities& probabilities;
  uint32_t price = 0;
};

struct CodingSink {
  void row_bit(size_t context, size_t index, bool bit) {
    out.bit(probabilities.row(context)[index], bit);
  }
  void shared_bit(size_t index, bool bit) { out.bit(probabilities.shared()[index], bit); }
  void even_bits(uint32_t value, unsigned count) { out.even_bits(value, count); }

  Probabilities& probabilities;
  RangeEncoder& out;
};

struct Arrival {
  uint32_t price;
  uint32_t distance;  // The latest, once the token is done.
  uint16_t length;
  Kind kind;
  uint8_t from;  // Which arrival at the token's start.
};

struct Place {
  std::array<Arrival, 2> arrivals;  // The cheaper first.
  std::array<Past, 2> pasts;        // Set when the search gets here.
};

// Too large for a stack.
struct Workspace {
  NearFinder finder;
  std::array<Place, kMaxStretchBytes + kNiceLength + 1> places;
  std::array<std::array<uint16_t, kNiceLength>, 4 * kLengthLanes> length_prices;
};

class Parser {
 public:
  Parser(const Text& text, const DictionaryIndex* index, Shape shape, Probabilities& probabilities,
         Workspace& space)
      : text_(text), index_(index), shape_(shape), probabilities_(probabilities), space_(space) {
    space_.finder.start(text.joined);
  }

  // The tokens of the next stretch, last first.
  const std::vector<Token>& parse(size_t start, const Past& past) {
    tokens_since_refresh_ += tokens_.size();
    if (tokens_since_refresh_ >= kTokensPerRefresh) priced_lengths_ = tokens_since_refresh_ = 0;
    tokens_.clear();
    start_ = start;
    reach_ = 0;
    space_.places[0].arrivals = {Arrival{0}, Arrival{kUnreached}};
    space_.places[0].pasts[0] = past;
    size_t end = 0;
    for (; start + end < text_.joined.size() && end < kMaxStretchBytes; ++end) {
      if (end > 0) settle(end);
      if (end >= kMinStretchBytes && end == reach_) break;
      if (is_outdone(end)) continue;
      find_matches(start + end);
      if (const Token token = find_long_match(end); token.length >= kNiceLength) {
        tokens_.push_back(token);
        break;
      }
      leave(end);
    }
    for (size_t which = 0; end > 0;) {
      const Arrival& arrival = space_.places[end].arrivals[which];
      tokens_.push_back({arrival.distance, arrival.length, arrival.kind});
      end -= arrival.length;
      which = arrival.from;
    }
    return tokens_;
  }

 private:
  void settle(size_t offset) {
    Place& place = space_.places[offset];
    for (size_t which = 0; which < 2 && place.arrivals[which].price != kUnreached; ++which) {
      const Arrival& arrival = place.arrivals[which];
      place.pasts[which] = space_.places[offset - arrival.length].pasts[arrival.from];
      place.pasts[which].note(arrival.kind, arrival.distance);
    }
  }

  bool is_outdone(size_t offset) const {
    const auto price_at = [&](size_t place) { return space_.places[place].arrivals[0].price; };
    return offset < reach_ && price_at(offset + 1) <= price_at(offset) + kSkipSlack;
  }

  void find_matches(size_t at) {
    matches_.clear();
    space_.finder.find(at, matches_);
    const size_t longest = matches_.empty() ? 1 : matches_.back().length;
    const Token far = index_ != nullptr ? index_->find(text_.joined, at) : Token();
    if (far.length > longest) matches_.push_back(far);
  }

  size_t repeat_length(size_t at, size_t distance) const {
    const size_t limit = std::min(text_.joined.size() - at, kMaxLength);
    const uint8_t* const wanted = &text_.joined[at];
    if (distance <= at) return common_length(wanted - distance, wanted, limit);
    const size_t back = distance - at;
    if (back > text_.dictionary.size()) return 0;
    return common_length(text_.dictionary.last(back).data(), wanted, std::min(limit, back));
  }

  // The longest from the cheaper arrival, where a repeated distance is worth a few bytes.
  Token find_long_match(size_t offset) {
    Token best = matches_.empty() ? Token() : matches_.back();
    const Past& past = space_.places[offset].pasts[0];
    for (size_t i = past.distances.size(); i-- > 0;) {
      repeats_[i] = repeat_length(start_ + offset, past.distances[i]);
      if (repeats_[i] < kNiceLength || repeats_[i] + 2 < best.length) continue;
      best = {past.distances[i], static_cast<uint16_t>(repeats_[i]),
              i == 0 ? Kind::latest : Kind::older};
    }
    return best;
  }

  void leave(size_t offset) {
    const size_t at = start_ + offset;
    const size_t context = text_.context_at(at, shape_);
    const Place& place = space_.places[offset];
    for (uint8_t from = 0; from < 2 && place.arrivals[from].price != kUnreached; ++from) {
      if (place.arrivals[from].price > place.arrivals[0].price + kSecondSlack) break;
      const Past& past = place.pasts[from];
      const uint32_t price = place.arrivals[from].price;
      extend_reach(offset + 1);
      if (price < space_.places[offset + 1].arrivals[1].price) {
        PricingSink literal{probabilities_, price};
        write_literal(literal, text_, at, context, past);
        arrive(offset, {literal.price, past.distances[0], 1, Kind::literal, from});
      }
      for (size_t i = 0; i < past.distances.size(); ++i) {
        const size_t length = from == 0 ? repeats_[i] : repeat_length(at, past.distances[i]);
        if (length == 0) continue;
        const Kind kind = i == 0 ? Kind::latest : Kind::older;
        PricingSink repeat{probabilities_, price};
        write_kind(repeat, context, past, kind, past.distances[i]);
        arrive_by_lengths(offset, {repeat.price, past.distances[i], 1, kind, from}, length);
      }
    }
    leave_by_matches(offset, context);
  }

  void leave_by_matches(size_t offset, size_t context) {
    const Place& place = space_.places[offset];
    // A new distance is dearer than the latest, for the lengths which that one has.
    size_t done = std::max<size_t>(repeats_[0], 1);
    for (const Token& match : matches_) {
      if (match.length <= done) continue;
      PricingSink kind{probabilities_, place.arrivals[0].price};
      write_kind(kind, context, place.pasts[0], match.kind, match.distance);
      while (done < match.length) {
        PricingSink sink = kind;
        size_t last = match.length;
        if (match.kind == Kind::far) {
          write_place(sink, text_, start_ + offset, match.distance);
        } else {
          write_distance(sink, done + 1, match.distance);
          if (slots_at(done + 1) != slots_at(last)) last = done + 1;
        }
        arrive_by_lengths(
            offset, {sink.price, match.distance, static_cast<uint16_t>(done + 1), match.kind, 0},
            last);
        done = last;
      }
    }
  }

  // `first` has the shortest length, and the price of all else.
  void arrive_by_lengths(size_t offset, Arrival first, size_t last_length) {
    last_length = std::min(last_length, kNiceLength - 1);
    extend_reach(offset + last_length);
    const auto& prices = length_prices(first.kind, start_ + offset);
    for (Arrival next = first; next.length <= last_length; ++next.length) {
      next.price = first.price + prices[next.length];
      arrive(offset, next);
    }
  }

  void extend_reach(size_t offset) {
    while (reach_ < offset) {
      for (Arrival& arrival : space_.places[++reach_].arrivals) arrival = {kUnreached};
    }
  }

  void arrive(size_t offset, const Arrival& arrival) {
    auto& [best, second] = space_.places[offset + arrival.length].arrivals;
    if (arrival.price >= second.price) return;
    const bool differs = arrival.distance != best.distance;
    if (arrival.price < best.price) {
      if (differs) second = best;
      best = arrival;
    } else if (differs) {
      second = arrival;
    }
  }

  const std::array<uint16_t, kNiceLength>& length_prices(Kind kind, size_t at) {
    const size_t tree_at = lengths_at(kind, shape_.lane_of(at - text_.start));
    const size_t tree = (tree_at - kLengthsAt) >> kLengthBits;
    auto& prices = space_.length_prices[tree];
    if ((priced_lengths_ >> tree & 1) != 0) return prices;
    priced_lengths_ |= size_t{1} << tree;
    for (size_t length = 1; length < prices.size(); ++length) {
      if (length > kExactLengths && length % 8 != 1) {
        prices[length] = prices[length - 1];
        continue;
      }
      PricingSink sink{probabilities_};
      write_length(sink, tree_at, length);
      prices[length] = static_cast<uint16_t>(sink.price);
    }
    return prices;
  }

  const Text& text_;
  const DictionaryIndex* index_;
  const Shape shape_;
  Probabilities& probabilities_;
  Workspace& space_;

  size_t start_ = 0;  // Of the stretch, in the text.
  size_t reach_ = 0;  // The last place in the stretch that has been arrived at.
  std::vector<Token> matches_;
  std::array<size_t, 3> repeats_{};  // The lengths at the cheaper arrival's distances.
  std::vector<Token> tokens_;
  size_t priced_lengths_ = 0;  // A bit for each tree.
  size_t tokens_since_refresh_ = 0;
};

}  // namespace

uint32_t price_of(Probability probability, bool bit) {
  return kPrices[(bit ? 0xffffU - probability : probability) >> kPriceIndexShift];
}

void write_text(const Text& text, const DictionaryIndex* index, const Model& model, Shape shape,
                RangeEncoder& out, std::vector<Token>* tokens) {
  thread_local const auto space = std::make_unique_for_overwrite<Workspace>();
  CodingSink sink{Probabilities::start_from(model), out};
  Parser parser(text, index, shape, sink.probabilities, *space);
  TokenWriter writer(text, shape);
  while (writer.at() < text.joined.size() && !out.has_overflowed()) {
    const std::vector<Token>& stretch = parser.parse(writer.at(), writer.past());
    for (size_t i = stretch.size(); i-- > 0;) writer.write(sink, stretch[i]);
    if (tokens != nullptr) tokens->insert(tokens->end(), stretch.rbegin(), stretch.rend());
  }
}

}  // namespace dictfs::codecs::lzarith
