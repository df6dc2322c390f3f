#pragma once

#include <fmt/core.h>

#include <string_view>
#include <utility>

namespace dictfs {

enum class LogLevel { info, warning, error, off };

// Lines go to standard error until this is called.
void log_to_syslog();
void set_log_level(LogLevel lowest);

// Writes one line. Control characters and invalid UTF-8 in `message` are escaped.
void log_line(LogLevel level, std::string_view message);

template <typename... Args>
void log_info(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::info, fmt::format(format, std::forward<Args>(args)...));
}

template <typename... Args>
void log_warning(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::warning, fmt::format(format, std::forward<Args>(args)...));
}

template <typename... Args>
void log_error(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::error, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace dictfs
