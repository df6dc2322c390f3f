// The files of a store's folder, and how a folder is recognised as a store and locked.
#pragma once

#include <optional>
#include <string>

#include "base/descriptor.h"
#include "base/error.h"
#include "store/common/ids.h"
#include "store/host/directory.h"

namespace dictfs::store {

inline constexpr unsigned kFormatVersion = 1;

inline constexpr const char* kFormatFile = "format";
// Present, in place of kFormatFile, while a store is being made.
inline constexpr const char* kUnfinishedFormatFile = "format.new";
inline constexpr const char* kDatabaseFile = "metadata.mdb";
// A replacement for kDatabaseFile that is still being written.
inline constexpr const char* kUnfinishedDatabaseFile = "metadata.new";
// What a repair replaced, if rows were lost. Nothing reads it.
inline constexpr const char* kDamagedDatabaseFile = "metadata.damaged";
inline constexpr const char* kJournalFile = "journal";
inline constexpr const char* kReserveFile = "reserve";
inline constexpr const char* kControlSocketFile = "control";

std::string segment_file_name(SegmentId segment);
std::optional<SegmentId> parse_segment_file_name(std::string_view name);

enum class FolderKind {
  vacant,   // Missing, empty, or holding a store whose creation never finished.
  store,    // Perhaps a damaged one.
  foreign,  // Somebody's files.
};
FolderKind classify_folder(const std::string& path);
Error foreign_folder_error();

// Returns the store's id, which the format file holds so that records outlive the superblock.
// Throws a refusal (ENOTSUP) that names a newer version or unknown feature, or a corruption error
// if the format file is missing or unreadable.
uint64_t check_format(Directory& directory);
// Throws a corruption error if the format file and the superblock have different ids.
void require_same_store(const Directory& directory, uint64_t format_id, uint64_t superblock_id);
void begin_format(Directory& directory, uint64_t store_id);
void finish_format(Directory& directory);
// In place, since kUnfinishedFormatFile would mark the store as one that was never made.
void rewrite_format(Directory& directory, uint64_t store_id);

// Locks the folder for as long as the result lives: one writer, or any number of readers.
// Throws a refusal (EBUSY) at once if that cannot be had.
Descriptor lock_store(const std::string& path, bool exclusive);
// The same, after refusing a folder that is no store.
Descriptor lock_existing_store(const std::string& path, bool exclusive);

}  // namespace dictfs::store
