#include "tools/cli/progress_meter.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstdio>

#include "base/text.h"
#include "tools/cli/signals.h"
#include "tools/cli/terminal.h"

namespace dictfs::tools {
namespace {

using namespace std::chrono_literals;

constexpr auto kFirstDrawing = 250ms;
constexpr auto kBetweenDrawings = 100ms;
constexpr const char* kEraseLine = "\r\x1b[K";

std::string format_duration(uint64_t seconds) {
  if (seconds < 3600) return fmt::format("{}:{:02}", seconds / 60, seconds % 60);
  return fmt::format("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
}

std::string describe(const Progress& progress, uint64_t per_second) {
  const auto amount = progress.unit == Progress::Unit::bytes ? format_size : with_commas;
  std::string line = fmt::format("{}: {}", printable(progress.phase), amount(progress.done));
  const bool has_total = progress.total > 0 && progress.total >= progress.done;
  if (has_total) {
    const double share = static_cast<double>(progress.done) / static_cast<double>(progress.total);
    line += fmt::format(" of {} ({:.0f}%)", amount(progress.total), 100 * share);
  }
  if (per_second == 0) return line;
  line += fmt::format(", {}/s", amount(per_second));
  if (!has_total) return line;
  return line + ", " + format_duration((progress.total - progress.done) / per_second) + " left";
}

}  // namespace

ProgressMeter::ProgressMeter()
    : enabled_(is_terminal(STDERR_FILENO)), next_drawing_(Clock::now() + kFirstDrawing) {
  catch_stop_signals();
}

void ProgressMeter::clear() {
  const std::lock_guard lock(mutex_);
  if (std::exchange(visible_, false)) std::fputs(kEraseLine, stderr);
}

void ProgressMeter::update(const Progress& progress) {
  throw_if_stop_requested();
  if (!enabled_ || progress.phase.empty()) return;
  const std::lock_guard lock(mutex_);
  const auto now = Clock::now();
  if (progress.phase != phase_ || progress.done < done_at_phase_start_) {
    phase_ = progress.phase;
    phase_start_ = now;
    done_at_phase_start_ = progress.done;
  }
  if (now < next_drawing_) return;
  next_drawing_ = now + kBetweenDrawings;
  const std::chrono::duration<double> elapsed = now - phase_start_;
  const auto advance = static_cast<double>(progress.done - done_at_phase_start_);
  const double rate = elapsed < kBetweenDrawings ? 0 : advance / elapsed.count();
  const std::string line = describe(progress, static_cast<uint64_t>(rate));
  std::fputs((kEraseLine + line.substr(0, terminal_columns(STDERR_FILENO) - 1)).c_str(), stderr);
  visible_ = true;
}

}  // namespace dictfs::tools
