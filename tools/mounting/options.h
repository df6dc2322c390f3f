// The comma-separated options of -o: the store's own, and those of mount(8), fstab and FUSE.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace dictfs::tools {

class MountOptions {
 public:
  // Checks each option in `lists`, and throws a UsageError for a bad one. With `sloppy`, unknown
  // ones are dropped instead.
  explicit MountOptions(const std::vector<std::string>& lists, bool sloppy = false);

  // All of them, for OpenOptions::options and create_store().
  std::string joined() const;
  // Throws a UsageError if one must be asked for at each mount.
  void require_fit_to_save() const;
  // Puts a store's saved defaults before the options given.
  void add_defaults(std::string_view saved);

  // Whether `on` comes after `off`. Nothing if neither is given.
  std::optional<bool> choice(std::string_view on, std::string_view off) const;
  bool read_only() const { return choice("ro", "rw").value_or(false); }
  bool asks_for_remount() const { return choice("remount", "").has_value(); }
  bool has_store_options() const;
  // The ones that libfuse must hear of, in order.
  std::vector<std::string> for_fuse() const;

 private:
  std::vector<std::string> options_;
};

}  // namespace dictfs::tools
