#include "fs/control/protocol.h"

#include <fmt/core.h>

#include <cerrno>
#include <nlohmann/json.hpp>

namespace dictfs::fs::control {
namespace {

// Far more than a treemap of folders needs, and far less than a thread's stack takes.
constexpr int kMaxDepth = 1024;

Error malformed() {
  return Error::refused(EPROTO, "malformed message on the control socket");
}

std::string widen(const std::string& bytes) {
  std::string text;
  text.reserve(bytes.size());
  for (const unsigned char byte : bytes) {
    if (byte >= 0x80) text += static_cast<char>(0xc0 | byte >> 6);
    text += static_cast<char>(byte >= 0x80 ? byte & 0xbf : byte);
  }
  return text;
}

// `text` is valid UTF-8.
std::string narrow(const std::string& text) {
  std::string bytes;
  bytes.reserve(text.size());
  for (size_t i = 0; i < text.size(); ++i) {
    const auto lead = static_cast<unsigned char>(text[i]);
    if (lead > 0xc3) throw malformed();
    bytes += static_cast<char>(lead < 0x80 ? lead : lead << 6 | (text[++i] & 0x3f));
  }
  return bytes;
}

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion)
Json convert_strings(const Json& value, std::string (*convert)(const std::string&)) {
  if (value.is_string()) return convert(value.get_ref<const std::string&>());
  if (!value.is_structured()) return value;
  Json converted(value.type());
  for (auto item = value.begin(); item != value.end(); ++item) {
    Json& place = value.is_array() ? converted.emplace_back() : converted[convert(item.key())];
    place = convert_strings(*item, convert);
  }
  return converted;
}

std::string encode_message(const Json& message) {
  return convert_strings(message, widen).dump() + '\n';
}

std::string encode_error(const Error& error) {
  const bool damage = error.kind() == Error::Kind::corruption;
  return encode_message(
      {{"error", {{"code", error.code()}, {"damage", damage}, {"message", error.what()}}}});
}

std::string encode_progress(const Progress& progress) {
  return encode_message({{"progress",
                          {{"phase", progress.phase},
                           {"done", progress.done},
                           {"total", progress.total},
                           {"unit", progress.unit}}}});
}

Json decode_message(std::string_view line) {
  int depth = 0;
  bool in_string = false;
  for (size_t i = 0; i < line.size(); ++i) {
    const char letter = line[i];
    if (letter == '\\') ++i;
    if (letter == '"') in_string = !in_string;
    if (in_string) continue;
    if (letter == ']' || letter == '}') --depth;
    if ((letter == '[' || letter == '{') && ++depth > kMaxDepth) throw malformed();
  }
  const Json message = Json::parse(line, nullptr, false);
  if (!message.is_object()) throw malformed();
  return convert_strings(message, narrow);
}

Error decode_error(const Json& error) {
  const auto message = error.at("message").get<std::string>();
  return error.at("damage").get<bool>() ? Error::corruption(message)
                                        : Error::refused(error.at("code").get<int>(), message);
}

Progress decode_progress(const Json& progress) {
  return {progress.at("phase").get_ref<const std::string&>(), progress.at("done").get<uint64_t>(),
          progress.at("total").get<uint64_t>(), progress.at("unit").get<Progress::Unit>()};
}

}  // namespace dictfs::fs::control
