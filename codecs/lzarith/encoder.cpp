#include "base/error.h"
#include "codecs/encoder_cache.h"
#include "codecs/lzarith/filters.h"
#include "codecs/lzarith/lzarith.h"
#include "codecs/lzarith/parser.h"

namespace dictfs::codecs::lzarith {
namespace {

std::shared_ptr<const DictionaryIndex> index_of(const Dictionary* dictionary) {
  if (dictionary == nullptr) return nullptr;
  return std::static_pointer_cast<const DictionaryIndex>(
      EncoderCache::shared().get({dictionary, MethodId::lzarith}, [&] {
        const auto index = std::make_shared<const DictionaryIndex>(strings_of(dictionary));
        return EncoderCache::Tables{index, index->memory_bytes()};
      }));
}

std::optional<size_t> encode_filtered(ByteView joined, size_t bases_bytes, const Filter& filter,
                                      const Dictionary* dictionary, MutableBytes payload) {
  Bytes filtered = copy_of(joined);
  filter.apply(MutableBytes(filtered).subspan(bases_bytes));
  RangeEncoder out(payload);
  filter.write(out);
  const Text text{strings_of(dictionary), filtered, bases_bytes};
  if (filter.is_table()) {
    write_text(text, nullptr, Model::untrained(), filter.table_shape(), out);
  } else {
    const Model& model = model_of(dictionary);
    write_text(text, index_of(dictionary).get(), model, model.shape(), out);
  }
  return out.finish();
}

}  // namespace

std::optional<size_t> encode(ByteView joined, size_t bases_bytes, const EncodeSettings& settings,
                             MutableBytes payload) {
  DICTFS_ASSERT(bases_bytes <= kMaxHistoryBytes && joined.size() - bases_bytes <= kGroupBytes);
  // Bases are not filtered, so a filter would hide what the pages have in common with them.
  if (bases_bytes > 0)
    return encode_filtered(joined, bases_bytes, {}, settings.dictionary, payload);
  const auto size = encode_filtered(joined, 0, Filter::for_code(joined, settings.page_index),
                                    settings.dictionary, payload);
  const size_t rival_bytes = size.value_or(payload.size() + 1);
  const auto table = Filter::for_table(joined, rival_bytes);
  if (!table) return size;
  Bytes other(rival_bytes - 1);
  const auto other_size = encode_filtered(joined, 0, *table, settings.dictionary, other);
  if (!other_size) return size;
  std::copy_n(other.begin(), *other_size, payload.begin());
  return other_size;
}

}  // namespace dictfs::codecs::lzarith
