// The best parse depends on the probabilities, and they on the parse. So the two are worked out in
// turn, from ever more of the samples.
#include "codecs/lzarith/model_trainer.h"

#include <cmath>
#include <utility>

#include "codecs/lzarith/filters.h"
#include "codecs/lzarith/parser.h"

namespace dictfs::codecs::lzarith {
namespace {

// Each round takes one sample in so many.
constexpr std::array<size_t, 3> kRoundSteps = {16, 4, 1};
constexpr std::array kShapes = {Shape(1, 8), Shape(2, 7), Shape(4, 6), Shape(8, 5)};
// What a code takes in a packed dictionary, which is stored twice.
constexpr double kCodeCostBits = 24;
// What a code seems to save on the very samples that it was fitted to, by chance.
constexpr double kChanceSavingBits = 1;
constexpr unsigned kMaxLevel = 2 * kEvenLevel - 1;

struct Sample {
  Bytes filtered;
  std::vector<Token> tokens;
};

struct Tally {
  double zeros = 0;
  double ones = 0;

  double total() const { return zeros + ones; }
  void add(const Tally& other, double sign) {
    zeros += sign * other.zeros;
    ones += sign * other.ones;
  }
  double bits_with(Code code) const {
    return (zeros * price_of(probability_of(code), false) +
            ones * price_of(probability_of(code), true)) /
           256;
  }
  // Leans to `prior` where there are few bits to go by.
  Code fit(Code prior) const {
    const double chance = probability_of(prior) / double{1 << kChanceBits};
    const double steps = 4 * std::log((zeros + chance) / (ones + 1 - chance));
    return static_cast<Code>(std::clamp<long>(std::lround(steps) + kEvenLevel, 1, kMaxLevel) *
                             kRateCount);
  }
};

// Passes each bit on with the place of its code.
template <typename Visit>
struct VisitingSink {
  void row_bit(size_t context, size_t index, bool bit) {
    visit(Model::row_at(context) + index, bit);
  }
  void shared_bit(size_t index, bool bit) { visit(index, bit); }
  void even_bits(uint32_t /*value*/, unsigned /*count*/) {}

  Visit visit;
};

struct Fit {
  Shape shape = Model::untrained().shape();
  std::vector<Code> codes;
  double bits = 0;  // Of the samples, and their share of the codes.
};

class Trainer {
 public:
  Trainer(ByteView strings, size_t served_bytes, const Scheduler& scheduler)
      : scheduler_(scheduler),
        strings_(strings),
        index_(strings),
        served_bytes_(static_cast<double>(served_bytes)) {}

  void parse(std::span<const SourcePage> pages, const Model& model) {
    samples_.assign(pages.size(), {});
    scheduler_.for_each(pages.size(), [&](size_t i) {
      scheduler_.give_way();
      Sample& sample = samples_[i];
      sample.filtered = copy_of(pages[i].bytes);
      Filter::for_code(pages[i].bytes, pages[i].index).apply(sample.filtered);
      Bytes payload(2 * kGroupBytes);
      RangeEncoder out(payload);
      write_text({strings_, sample.filtered}, &index_, model, model.shape(), out, &sample.tokens);
    });
    const auto sampled_bytes = static_cast<double>(total_bytes(pages));
    code_cost_bits_ = kChanceSavingBits + kCodeCostBits * sampled_bytes /
                                              std::max<double>(served_bytes_, sampled_bytes + 1);
  }

  Fit fit_best_shape() const {
    std::array<Fit, kShapes.size()> fits;
    scheduler_.for_each(fits.size(), [&](size_t i) { fits[i] = fit_levels(kShapes[i]); });
    Fit best = std::move(*std::ranges::min_element(fits, {}, &Fit::bits));
    fit_rates(best);
    return best;
  }

 private:
  template <typename Visit>
  void replay(const Sample& sample, Shape shape, Visit visit) const {
    scheduler_.give_way();
    const Text text{strings_, sample.filtered};
    TokenWriter writer(text, shape);
    VisitingSink<Visit> sink{visit};
    for (const Token& token : sample.tokens) writer.write(sink, token);
  }

  // 0 unless a code of its own repays its room.
  Code fit_code(const Tally& tally, Code fallback) const {
    if (tally.total() == 0) return 0;
    const Code own = tally.fit(fallback);
    return tally.bits_with(fallback) - tally.bits_with(own) > code_cost_bits_ ? own : 0;
  }

  Fit fit_levels(Shape shape) const {
    std::vector<Tally> tallies(Model::row_at(shape.context_count()));
    for (const Sample& sample : samples_) {
      replay(sample, shape,
             [&](size_t at, bool bit) { ++(bit ? tallies[at].ones : tallies[at].zeros); });
    }
    Fit fit{shape, std::vector<Code>(tallies.size())};
    for (size_t common = Model::kCommonRowAt; common < Model::row_at(0); ++common) {
      // The common row serves the contexts that are left without a code.
      Tally& rest = tallies[common];
      for (size_t at = common + kRowSize; at < tallies.size(); at += kRowSize)
        rest.add(tallies[at], 1);
      const Code pooled = rest.fit(0);
      for (size_t at = common + kRowSize; at < tallies.size(); at += kRowSize) {
        fit.codes[at] = fit_code(tallies[at], pooled);
        if (fit.codes[at] != 0) rest.add(tallies[at], -1);
      }
    }
    for (size_t at = 0; at < tallies.size(); ++at) {
      if (at < Model::row_at(0)) {
        // One that is in use needs a code for its rate, even at even odds.
        fit.codes[at] = tallies[at].total() >= 16 ? tallies[at].fit(0) : fit_code(tallies[at], 0);
      } else if (fit.codes[at] == 0) {
        continue;
      }
      fit.bits += tallies[at].bits_with(fit.codes[at]) + (fit.codes[at] != 0 ? code_cost_bits_ : 0);
    }
    return fit;
  }

  // Codes the samples at all rates at once, and gives each code the one that did best.
  void fit_rates(Fit& fit) const {
    struct Race {
      const Sample* sample = nullptr;
      std::array<Probability, kRateCount> probabilities{};
      std::array<uint32_t, kRateCount> prices{};
    };
    std::vector<Race> races(fit.codes.size());
    const auto owner_of = [&](size_t at) {
      const bool is_own = at < Model::row_at(0) || fit.codes[at] != 0;
      return is_own ? at : Model::kCommonRowAt + (at - Model::kCommonRowAt) % kRowSize;
    };
    for (const Sample& sample : samples_) {
      replay(sample, fit.shape, [&](size_t at, bool bit) {
        const size_t owner = owner_of(at);
        const bool is_first = std::exchange(races[at].sample, &sample) != &sample;
        for (unsigned rate = 0; rate < kRateCount; ++rate) {
          Probability& probability = races[at].probabilities[rate];
          if (is_first) probability = probability_of(fit.codes[owner]) + rate;
          races[owner].prices[rate] += price_of(probability, bit);
          probability = adapted(probability, bit ? 1 : 0);
        }
      });
    }
    for (size_t at = 0; at < fit.codes.size(); ++at) {
      const auto& prices = races[at].prices;
      if (fit.codes[at] != 0) fit.codes[at] += std::ranges::min_element(prices) - prices.begin();
    }
  }

  const Scheduler& scheduler_;
  const ByteView strings_;
  const DictionaryIndex index_;
  const double served_bytes_;
  std::vector<Sample> samples_;
  double code_cost_bits_ = 0;
};

}  // namespace

Bytes train_model(ByteView strings, std::span<const SourcePage> samples, size_t served_bytes,
                  const Scheduler& scheduler) {
  Trainer trainer(strings, served_bytes, scheduler);
  Fit fit;
  for (const size_t step : kRoundSteps) {
    trainer.parse(spread(samples, divide_up(samples.size(), step)),
                  fit.codes.empty() ? Model::untrained() : Model(fit.shape, fit.codes));
    fit = trainer.fit_best_shape();
  }
  return Model::store(fit.shape, fit.codes);
}

}  // namespace dictfs::codecs::lzarith
