#include "base/error.h"

#include <cerrno>
#include <cstdlib>
#include <system_error>

#include "base/log.h"

namespace dictfs {

Error Error::corruption(const std::string& message) {
  return {Kind::corruption, EIO, message};
}

Error Error::io(int code, const std::string& action) {
  return {Kind::io, code, action + ": " + std::generic_category().message(code)};
}

Error Error::refused(int code, const std::string& message) {
  return {Kind::refused, code, message};
}

Error Error::refused(int code) {
  return refused(code, std::generic_category().message(code));
}

bool Error::is_out_of_space() const {
  return code_ == ENOSPC || code_ == EDQUOT;
}

Error Error::within(const std::string& context) const {
  return {kind_, code_, context + ": " + what()};
}

bool is_damage(const Error& error) {
  // Hosts report their own bad sectors and checksum failures with any of these.
  return error.code() == EIO || error.code() == EBADMSG || error.code() == EUCLEAN;
}

void fail_assertion(const char* condition, const char* file, int line) {
  log_error("internal error at {}:{}: expected {}", file, line, condition);
  std::abort();
}

}  // namespace dictfs
