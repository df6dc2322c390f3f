#include <expat.h>

#include "store/remote/libraries.h"

namespace dictfs::store::remote {
namespace {

constexpr size_t kMaxPathBytes = 256;

struct Walk {
  XML_Parser parser;
  XmlLeaves leaves;
  std::string path;
  std::string text;
  bool is_leaf = false;
};

void on_start(void* data, const char* name, const char** /*attributes*/) {
  Walk& walk = *static_cast<Walk*>(data);
  walk.path.append("/").append(name);
  walk.text.clear();
  walk.is_leaf = true;
  if (walk.path.size() > kMaxPathBytes) XML_StopParser(walk.parser, XML_FALSE);
}

void on_end(void* data, const char* /*name*/) {
  Walk& walk = *static_cast<Walk*>(data);
  if (walk.is_leaf) walk.leaves.emplace_back(walk.path.substr(1), walk.text);
  walk.is_leaf = false;
  walk.path.erase(walk.path.rfind('/'));
}

void on_text(void* data, const char* text, int length) {
  static_cast<Walk*>(data)->text.append(text, length);
}

}  // namespace

std::optional<XmlLeaves> parse_xml(ByteView document) {
  const std::unique_ptr<XML_ParserStruct, decltype(&XML_ParserFree)> parser(
      XML_ParserCreate(nullptr), XML_ParserFree);
  if (!parser) throw std::bad_alloc();
  Walk walk{parser.get()};
  XML_SetUserData(parser.get(), &walk);
  XML_SetElementHandler(parser.get(), on_start, on_end);
  XML_SetCharacterDataHandler(parser.get(), on_text);
  const std::string_view text = as_text(document);
  if (XML_Parse(parser.get(), text.data(), static_cast<int>(text.size()), XML_TRUE) !=
      XML_STATUS_OK)
    return std::nullopt;
  return std::move(walk.leaves);
}

}  // namespace dictfs::store::remote
