#include "base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/dist_sink.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/sinks/syslog_sink.h>

#include <memory>

#include "base/text.h"

namespace dictfs {
namespace {

struct Log {
  Log() { logger.set_pattern("dictfs: %v"); }

  std::shared_ptr<spdlog::sinks::dist_sink_mt> sinks =
      std::make_shared<spdlog::sinks::dist_sink_mt>(
          std::vector<spdlog::sink_ptr>{std::make_shared<spdlog::sinks::stderr_sink_mt>()});
  spdlog::logger logger{"dictfs", sinks};
};

Log& the_log() {
  static Log log;
  return log;
}

spdlog::level::level_enum to_spdlog(LogLevel level) {
  switch (level) {
    case LogLevel::info:
      return spdlog::level::info;
    case LogLevel::warning:
      return spdlog::level::warn;
    case LogLevel::error:
      return spdlog::level::err;
    case LogLevel::off:
      break;
  }
  return spdlog::level::off;
}

}  // namespace

void log_to_syslog() {
  the_log().sinks->set_sinks(
      {std::make_shared<spdlog::sinks::syslog_sink_mt>("dictfs", LOG_PID, LOG_DAEMON, false)});
}

void set_log_level(LogLevel lowest) {
  the_log().logger.set_level(to_spdlog(lowest));
}

void log_line(LogLevel level, std::string_view message) {
  const std::string line = printable(message);
  the_log().logger.log(to_spdlog(level), spdlog::string_view_t(line));
}

}  // namespace dictfs
