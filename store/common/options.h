#pragma once

#include <atomic>
#include <chrono>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "codecs/compressor.h"

namespace dictfs::store {

// An option that may change while other threads read it.
template <typename Value>
class Live {
 public:
  Live(Value value) : value_(value) {}  // NOLINT(google-explicit-constructor)
  Live(const Live& other) : value_(other.get()) {}
  Live& operator=(const Live& other) {
    if (this != &other) value_ = other.get();
    return *this;
  }
  Value get() const { return value_; }
  operator Value() const { return get(); }  // NOLINT(google-explicit-constructor)

 private:
  std::atomic<Value> value_;
};

inline constexpr unsigned kDefaultParityPercent = 1;

struct StoreOptions {
  Live<codecs::Mode> mode = codecs::Mode::standard;
  codecs::CompressorOptions compressor;
  bool dedup = false;
  size_t cache_bytes = 48 * kMiB;  // For loaded dictionaries and pages that were read ahead.
  size_t threads = default_threads();
  Live<std::chrono::seconds> commit_interval = std::chrono::seconds(5);
  Live<unsigned> parity_percent = kDefaultParityPercent;  // Of new data segments; 0 for none.
  Live<uint64_t> max_size_bytes = 0;                      // 0 for no limit.
  // The mode that an idle store recompresses data in, once that has not changed for so long.
  Live<codecs::Mode> background = codecs::Mode::off;
  Live<std::chrono::seconds> background_after = std::chrono::seconds(600);

  // Applies one option such as "mode=max". Returns false if its name is not one of names(), and
  // throws a refusal (EINVAL) that says what is allowed if its value is bad.
  bool apply(std::string_view option);
  // Applies a comma-separated list, passing over options that are not the store's.
  void apply_all(std::string_view list);
  // Takes the value of the named option from `other`, if an open store can change it.
  void take_if_live(std::string_view name, const StoreOptions& other);
  // Each option's name and value, as they would be typed.
  std::vector<std::pair<std::string_view, std::string>> describe() const;
  static std::span<const std::string_view> names();
  static size_t default_threads();
};

}  // namespace dictfs::store
