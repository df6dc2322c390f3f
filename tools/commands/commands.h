// Each command lives in the file of its name, but recompress in compact.cpp, pack in import.cpp and
// receive in send.cpp.
#pragma once

#include "tools/cli/command.h"

namespace dictfs::tools {

Command extract_command();
Command import_command();
Command pack_command();
Command fsck_command();
Command scrub_command();
Command status_command();
Command config_command();
Command init_command();
Command mount_command();
Command unmount_command();
Command stats_command();
Command inspect_command();
Command analyze_command();
Command serve_command();
Command compact_command();
Command recompress_command();
Command snapshot_command();
Command snapshot_prune_command();
Command clone_command();
Command send_command();
Command receive_command();
Command dict_command();
Command remote_command();

// The forms that mount(8) and umount(8) call, with the exit codes of those.
inline constexpr ExitCodes kMountHelperExitCodes{.failure = 32, .usage = 1, .interrupted = 8};
inline constexpr Parameter kNamespaceParameter{
    Parameter::Kind::option, "-N", "Work in this mount namespace: a pid, or its file", "NAMESPACE"};
Command mount_helper_command();
Command unmount_helper_command();

}  // namespace dictfs::tools
