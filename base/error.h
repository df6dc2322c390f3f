#pragma once

#include <stdexcept>
#include <string>

namespace dictfs {

// The one exception type for operating errors. Front ends turn it into an errno or an exit code.
class Error : public std::runtime_error {
 public:
  enum class Kind {
    corruption,  // Stored bytes are not what was written.
    io,          // The host failed a call.
    refused,     // The request cannot be granted; nothing was changed.
  };

  static Error corruption(const std::string& message);
  // Appends the text for `code` to `action`: "cannot write X: No space left on device".
  static Error io(int code, const std::string& action);
  static Error refused(int code, const std::string& message);
  // For refusals that the errno explains in full.
  static Error refused(int code);

  Kind kind() const { return kind_; }
  // An errno value; EIO for corruption.
  int code() const { return code_; }
  bool is_out_of_space() const;
  // The same error with "`context`: " before its message.
  Error within(const std::string& context) const;

 private:
  Error(Kind kind, int code, const std::string& message)
      : std::runtime_error(message), kind_(kind), code_(code) {}

  Kind kind_;
  int code_;
};

// Whether stored bytes are at fault, and not the caller's rights or the host's resources.
bool is_damage(const Error& error);

[[noreturn]] void fail_assertion(const char* condition, const char* file, int line);

}  // namespace dictfs

// For bugs only, never for bad input or damage. Active in every build.
#define DICTFS_ASSERT(condition) \
  ((condition) ? void() : ::dictfs::fail_assertion(#condition, __FILE__, __LINE__))
