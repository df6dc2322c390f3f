#pragma once

#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>
#include <string>

#include "base/bytes.h"
#include "base/descriptor.h"
#include "base/text.h"

namespace dictfs::tools {

// Collects standard error while it lives. fusermount3 gives its reasons only there.
class ErrorCapture {
 public:
  ErrorCapture()
      : original_(fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0)),
        file_(memfd_create("stderr", MFD_CLOEXEC)) {
    if (original_ && file_) dup2(file_.get(), STDERR_FILENO);
  }
  ~ErrorCapture() { dup2(original_.get(), STDERR_FILENO); }

  // On one line.
  std::string text() const {
    std::string written(kPageBytes, '\0');
    written.resize(std::max<ssize_t>(pread(file_.get(), written.data(), written.size(), 0), 0));
    std::string joined;
    for (const std::string_view line : split(written, '\n')) {
      joined.append(joined.empty() ? "" : "; ").append(line);
    }
    return joined;
  }

 private:
  Descriptor original_;
  Descriptor file_;
};

}  // namespace dictfs::tools
