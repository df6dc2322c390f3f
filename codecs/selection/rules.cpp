#include "codecs/selection/rules.h"

#include <algorithm>
#include <array>

namespace dictfs::codecs {
namespace {

constexpr std::array kQuickestDecoderFirst = {
    MethodId::fill, MethodId::mask,    MethodId::lz4,     MethodId::lzrun,
    MethodId::rle,  MethodId::records, MethodId::zstd,    MethodId::zstd_x86,
    MethodId::lzw,  MethodId::arith,   MethodId::lzarith, MethodId::bitsplit};

bool is_listed(MethodId id, PageClass page_class, Mode mode) {
  if (id == MethodId::fill) return true;
  if (id == MethodId::lzarith) return mode == Mode::archive;
  // lzarith does all that this one does.
  if (id == MethodId::arith && mode == Mode::archive) return false;
  if (mode >= Mode::max) {
    // These three would take a third of the time, and win almost no page of real data.
    if (id == MethodId::lzrun || id == MethodId::lzw || id == MethodId::bitsplit) return false;
    return id != MethodId::zstd_x86 || page_class.is_x86_code;
  }
  if (page_class.type == DataType::numeric && (id == MethodId::mask || id == MethodId::rle)) {
    return true;
  }
  if (mode == Mode::fast) return id == MethodId::lz4;
  return id == (page_class.is_x86_code ? MethodId::zstd_x86 : MethodId::zstd);
}

template <typename Value>
bool permits(const std::optional<std::vector<Value>>& list, Value value) {
  return !list || std::ranges::find(*list, value) != list->end();
}

}  // namespace

const Effort& effort_of(Mode mode) {
  static constexpr Effort kFast = {1, 512, 63, 1, 1};
  static constexpr Effort kStandard = {3, 512, 15, 3, 1};
  static constexpr Effort kMax = {17, 1024, 3, 4, 2};
  if (mode >= Mode::max) return kMax;
  return mode == Mode::standard ? kStandard : kFast;
}

int level_for(const Method* method, int zstd_level) {
  if (is_zstd(method)) return zstd_level;
  return method->id == MethodId::lz4 && zstd_level == effort_of(Mode::fast).level ? -1 : 0;
}

bool decodes_faster(const Method* method, const Method* other) {
  return std::ranges::find(kQuickestDecoderFirst, method->id) <
         std::ranges::find(kQuickestDecoderFirst, other->id);
}

Methods Rules::methods_for(PageClass page_class, Mode mode) const {
  if (mode == Mode::off) return {};
  Methods methods = permitted_methods();
  if (!methods_are_forced()) {
    std::erase_if(methods,
                  [&](const Method* one) { return !is_listed(one->id, page_class, mode); });
  }
  return methods;
}

Methods Rules::permitted_methods() const {
  Methods methods;
  for (const MethodId id : kQuickestDecoderFirst) {
    if (permits(options_.methods, id)) methods.push_back(find_method(id));
  }
  return methods;
}

bool Rules::may_use(DictionaryKind kind, Mode mode) const {
  // Dictionaries would halve fast mode's speed, so there they must be asked for by name.
  if (mode == Mode::fast && !options_.dictionary_kinds) return false;
  return permits(options_.dictionary_kinds, kind);
}

bool Rules::may_make(DictionaryKind kind, Mode mode) const {
  return options_.max_dictionaries > 0 && may_use(kind, mode);
}

bool Rules::may_group(Mode mode) const {
  return mode != Mode::off && permits(options_.dictionary_kinds, DictionaryKind::adjacent);
}

bool Rules::may_share(Mode mode) const {
  return mode != Mode::off && permits(options_.dictionary_kinds, DictionaryKind::similar);
}

bool Rules::may_have_bases(Mode mode) const {
  return mode != Mode::off && may_use(DictionaryKind::similar, mode) &&
         (permits(options_.methods, MethodId::zstd) ||
          (mode == Mode::archive && permits(options_.methods, MethodId::lzarith)));
}

size_t Rules::payload_limit(size_t page_bytes) const {
  const size_t saving = std::max<size_t>(divide_up(page_bytes * min_saving_percent(), 100), 1);
  return page_bytes - std::min(saving, page_bytes);
}

}  // namespace dictfs::codecs
