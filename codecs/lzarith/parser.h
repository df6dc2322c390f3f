// Chooses the tokens that cost the fewest bits, and codes them.
#pragma once

#include <vector>

#include "codecs/lzarith/match_finders.h"

namespace dictfs::codecs::lzarith {

// What a bit costs, in 256ths of a bit.
uint32_t price_of(Probability probability, bool bit);

// Gives up once `out` has overflowed. `index` is of text.dictionary, and may be null. If `tokens`
// is not null, they are appended to it.
void write_text(const Text& text, const DictionaryIndex* index, const Model& model, Shape shape,
                RangeEncoder& out, std::vector<Token>* tokens = nullptr);

}  // namespace dictfs::codecs::lzarith
