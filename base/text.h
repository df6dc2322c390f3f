#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace dictfs {

// Valid UTF-8 that is safe on a terminal: each byte of a control character, a direction override
// or an invalid sequence becomes \xNN. Applying it twice changes nothing more.
std::string printable(std::string_view bytes);

// Like printable(), but keeps control characters, which JSON can carry.
std::string valid_utf8(std::string_view bytes);

// Reads "4096", "10G", "10GiB", "10gb" or "1.5 T"; units are powers of 1024.
std::optional<uint64_t> parse_size(std::string_view text);

// "512 B", "1.5 MiB".
std::string format_size(uint64_t bytes);

// The non-empty pieces of `text` between separators.
std::vector<std::string_view> split(std::string_view text, char separator);

// The choice that `word` is probably a typing mistake for.
std::optional<std::string_view> closest_match(std::string_view word,
                                              std::span<const std::string_view> choices);

}  // namespace dictfs
