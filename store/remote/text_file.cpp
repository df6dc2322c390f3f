#include "store/remote/text_file.h"

#include <fcntl.h>
#include <iconv.h>

#include <cerrno>

#include "base/bytes.h"
#include "base/descriptor.h"
#include "base/error.h"

namespace dictfs::store::remote {
namespace {

constexpr size_t kMaxFileBytes = kMiB;

// A key of random bytes may begin like UTF-16, so what does not decode stays as it is.
std::string from_utf16(std::string text) {
  iconv_t converter = iconv_open("UTF-8", "UTF-16");
  if (reinterpret_cast<intptr_t>(converter) == -1) throw Error::io(errno, "cannot decode UTF-16");
  std::string decoded(2 * text.size(), '\0');
  char* from = text.data();
  char* to = decoded.data();
  size_t from_left = text.size();
  size_t to_left = decoded.size();
  iconv(converter, &from, &from_left, &to, &to_left);
  iconv_close(converter);
  decoded.resize(decoded.size() - to_left);
  return from_left == 0 ? decoded : text;
}

std::string with_plain_line_ends(std::string_view text) {
  std::string plain;
  for (size_t i = 0; i < text.size(); ++i) {
    if (!text.substr(i).starts_with("\r\n")) plain += text[i] == '\r' ? '\n' : text[i];
  }
  return plain;
}

}  // namespace

std::optional<std::string> read_text_file(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && (errno == ENOENT || errno == ENOTDIR)) return std::nullopt;
  if (!file) throw Error::io(errno, "cannot read " + path);
  std::string text;
  for (std::string part(kPageBytes, '\0');;) {
    const ssize_t count = TEMP_FAILURE_RETRY(read(file.get(), part.data(), part.size()));
    if (count < 0) throw Error::io(errno, "cannot read " + path);
    if (count == 0) break;
    text.append(part, 0, count);
    if (text.size() > kMaxFileBytes)
      throw Error::refused(EFBIG, path + " is larger than 1 MiB; check the path");
  }
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff")) text = from_utf16(text);
  if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
  return with_plain_line_ends(text);
}

std::string read_passphrase(const std::string& path) {
  std::optional<std::string> text = read_text_file(path);
  if (!text)
    throw Error::refused(ENOENT, "the key file " + path + " does not exist; check the path");
  text->erase(text->find_last_not_of(" \t\n") + 1);
  if (text->empty())
    throw Error::refused(EINVAL, "the key file " + path + " is empty; put a passphrase in it");
  return std::move(*text);
}

}  // namespace dictfs::store::remote
