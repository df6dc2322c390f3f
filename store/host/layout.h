// The files of a store's folder, and how a folder is recognised as a store and locked.
#pragma once

#include <optional>
#include <string>

#include "base/descriptor.h"
#include "base/error.h"
#include "store/common/ids.h"
#include "store/host/directory.h"

namespace dictfs::store {

// The first line of kFormatFile.
inline constexpr std::string_view kSignature = "dictfs store";

inline constexpr const char* kFormatFile = "format";
// Present, in place of kFormatFile, while a store is being made.
inline constexpr const char* kUnfinishedFormatFile = "format.new";
// A replacement for kFormatFile that is still being written.
inline constexpr const char* kNextFormatFile = "format.next";
inline constexpr const char* kDatabaseFile = "metadata.mdb";
// A replacement for kDatabaseFile that is still being written.
inline constexpr const char* kUnfinishedDatabaseFile = "metadata.new";
// What a repair replaced, if rows were lost. Nothing reads it.
inline constexpr const char* kDamagedDatabaseFile = "metadata.damaged";
inline constexpr const char* kJournalFile = "journal";
// The files of the reserve have this name, and then ".1", ".2" and so on.
inline constexpr const char* kReserveFile = "reserve";
inline constexpr const char* kHealthFile = "health";
inline constexpr const char* kControlSocketFile = "control";

std::string segment_file_name(SegmentId segment, SegmentKind kind = SegmentKind::data);
std::optional<SegmentId> parse_segment_file_name(std::string_view name,
                                                 SegmentKind kind = SegmentKind::data);

// The first 4 KiB of a file.
std::string read_start(Directory& directory, const std::string& name);
// Nothing unless all of `text` is a number.
std::optional<uint64_t> parse_number(std::string_view text, int base = 10);

enum class FolderKind {
  vacant,   // Missing, empty, or holding a store whose creation never finished.
  store,    // Perhaps a damaged one.
  foreign,  // Somebody's files.
};
FolderKind classify_folder(const std::string& path);
Error foreign_folder_error();

// Locks the folder for as long as the result lives: one writer, or any number of readers.
// Throws a refusal (EBUSY) at once if that cannot be had.
Descriptor lock_store(const std::string& path, bool exclusive);
// The same, after refusing a folder that is no store.
Descriptor lock_existing_store(const std::string& path, bool exclusive);

}  // namespace dictfs::store
