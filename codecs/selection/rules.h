// What the options and the mode allow, and how hard each mode tries.
#pragma once

#include <vector>

#include "codecs/selection/options.h"
#include "codecs/selection/page_class.h"

namespace dictfs::codecs {

struct Effort {
  int level;             // On zstd's scale.
  size_t sample_bytes;   // How much of a page a trial encodes.
  size_t reuse_pages;    // How many further pages a winner gets without a trial.
  size_t shortlist;      // Dictionaries from the pool for one partition.
  size_t tried_on_page;  // Of those, how many may reach a trial.
};

const Effort& effort_of(Mode mode);

inline bool is_zstd(const Method* method) {
  return method->id == MethodId::zstd || method->id == MethodId::zstd_x86;
}

// Turns Effort's level into the method's own scale.
int level_for(const Method* method, int zstd_level);

bool decodes_faster(const Method* method, const Method* other);

using Methods = std::vector<const Method*>;

class Rules {
 public:
  explicit Rules(CompressorOptions options) : options_(std::move(options)) {}

  // Quickest decoder first, and without raw.
  Methods methods_for(PageClass page_class, Mode mode) const;
  // Every method that some page may get, likewise.
  Methods permitted_methods() const;
  bool methods_are_forced() const { return options_.methods.has_value(); }

  bool may_use(DictionaryKind kind, Mode mode) const;
  bool may_make(DictionaryKind kind, Mode mode) const;

  bool may_group(Mode mode) const;
  // Whether pages are shared with their exact copies, and whether they get bases too.
  bool may_share(Mode mode) const;
  bool may_have_bases(Mode mode) const;

  unsigned min_saving_percent() const { return options_.min_saving_percent; }
  // The longest payload that meets the saving threshold.
  size_t payload_limit(size_t page_bytes) const;

 private:
  CompressorOptions options_;
};

}  // namespace dictfs::codecs
