#include "tests/support/sample_data.h"

#include <algorithm>
#include <random>
#include <string>

#include "base/serial.h"

namespace dictfs::samples {
namespace {

// The standard fixes this engine's output, but not that of its distributions, so none is used.
using Engine = std::mt19937_64;

constexpr auto kWords = std::to_array<std::string_view>(
    {"the",     "of",      "and",     "a",        "to",       "in",      "is",       "that",
     "river",   "stone",   "harbour", "lantern",  "morning",  "carries", "under",    "bridge",
     "quietly", "orchard", "winter",  "measures", "between",  "copper",  "window",   "follows",
     "meadow",  "signal",  "distant", "engine",   "gathers",  "thread",  "mountain", "before",
     "yellow",  "market",  "compass", "journey",  "whistles", "cellar",  "glacier",  "pocket",
     "village", "kettle",  "beyond",  "feather",  "balances", "quarry",  "midnight", "saddle"});

// Early words are the more likely, as in a language.
std::string pick_word(Engine& engine) {
  const size_t first = engine() % kWords.size();
  const size_t second = engine() % kWords.size();
  return std::string(kWords[std::min(first, second)]);
}

template <typename AppendPiece>
Bytes generate(size_t size_bytes, uint64_t seed, AppendPiece append_piece) {
  Engine engine(seed);
  Bytes data;
  ByteWriter out(data);
  while (data.size() < size_bytes) append_piece(engine, out);
  data.resize(size_bytes);
  return data;
}

}  // namespace

Bytes text(size_t size_bytes, uint64_t seed) {
  return generate(size_bytes, seed, [](Engine& engine, ByteWriter& out) {
    std::string sentence = pick_word(engine);
    sentence[0] = static_cast<char>(sentence[0] - 'a' + 'A');
    for (size_t words = 3 + engine() % 10; words > 0; --words) sentence += " " + pick_word(engine);
    sentence += engine() % 3 == 0 ? ".\n" : ". ";
    out.bytes(as_bytes(sentence));
  });
}

Bytes json(size_t size_bytes, uint64_t seed) {
  return generate(size_bytes, seed, [](Engine& engine, ByteWriter& out) {
    std::string line = R"({"id": )" + std::to_string(engine() % 1000000);
    line += R"(, "name": ")" + pick_word(engine);
    line += R"(", "location": {"region": ")" + pick_word(engine);
    line += R"(", "shelf": )" + std::to_string(engine() % 100);
    line += R"(}, "in_stock": )" + std::string(engine() % 4 == 0 ? "false" : "true");
    line += R"(, "description": ")" + pick_word(engine);
    line += " " + pick_word(engine) + "\"}\n";
    out.bytes(as_bytes(line));
  });
}

Bytes sparse_numbers(size_t size_bytes, uint64_t seed, unsigned percent_set) {
  return generate(size_bytes, seed, [=](Engine& engine, ByteWriter& out) {
    const bool set = engine() % 100 < percent_set;
    const uint64_t limit = uint64_t{1} << (4 + engine() % 13);
    out.fixed(set ? 1 + engine() % limit : 0, sizeof(uint32_t));
  });
}

Bytes sparse_bytes(size_t size_bytes, uint64_t seed, unsigned percent_set, uint8_t largest) {
  return generate(size_bytes, seed, [=](Engine& engine, ByteWriter& out) {
    const bool set = engine() % 100 < percent_set;
    out.fixed(set ? 1 + engine() % largest : 0, 1);
  });
}

Bytes runs(size_t size_bytes, uint64_t seed) {
  return generate(size_bytes, seed, [](Engine& engine, ByteWriter& out) {
    const size_t longest = engine() % 8 == 0 ? 300 : 6;
    const size_t length = 1 + engine() % longest;
    out.bytes(Bytes(length, static_cast<uint8_t>(engine())));
  });
}

Bytes random(size_t size_bytes, uint64_t seed) {
  return generate(size_bytes, seed,
                  [](Engine& engine, ByteWriter& out) { out.fixed(engine(), sizeof(uint64_t)); });
}

Bytes mixed(size_t size_bytes, uint64_t seed) {
  return generate(size_bytes, seed, [](Engine& engine, ByteWriter& out) {
    const size_t length = 64 + engine() % 400;
    const uint64_t piece_seed = engine();
    const std::array<Bytes (*)(size_t, uint64_t), 8> makers = {
        text,
        json,
        runs,
        random,
        [](size_t size, uint64_t from) { return sparse_numbers(size, from); },
        [](size_t size, uint64_t from) { return sparse_bytes(size, from, 30, 127); },
        [](size_t size, uint64_t from) { return sparse_bytes(size, from, 100, 127); },
        [](size_t size, uint64_t) { return Bytes(size); }};
    out.bytes(makers[engine() % makers.size()](length, piece_seed));
  });
}

}  // namespace dictfs::samples
