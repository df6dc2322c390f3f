// What travels over a control socket. A message is one line of JSON, in whose strings the code
// points 0 to 255 stand for bytes, so that any file name survives. A client sends one request:
//   {"operation": NAME, "request": ...}
// and gets any number of {"progress": ...} and {"notice": ...}, then {"reply": ...} or
// {"error": ...}. A client cancels its call by closing its sending side.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/bytes.h"
#include "base/error.h"
#include "fs/control/operation.h"

namespace dictfs::fs::control {

// Room for the largest dictionary at six characters a byte.
inline constexpr size_t kMaxRequestBytes = 128 * kMiB;
inline constexpr size_t kMaxReplyBytes = 1024 * kMiB;

// Before its request, a client may send this byte with a socket for bulk data. JSON passes over it.
inline constexpr char kStreamMark = ' ';

inline constexpr const char* kOnlyOwnerAndRoot =
    "permission denied; only the store's owner and root may do this";

// The server answers these two itself, even while it is closing.
// {} -> {pid, activity, closing, writable, store_path, store_key, mount_device}. The path is where
// the store is now. The device is empty unless the kernel still has the mount.
inline constexpr std::string_view kStatusOperation = "status";
// {} -> the notice {pid} at once, and then the outcome of the last commit when the store is free.
inline constexpr std::string_view kAwaitCloseOperation = "await_close";
// {} -> {} when all that has reached the store is durable. Like the two above, it reveals and
// changes no data, so it needs no proof that the client can reach the store.
inline constexpr std::string_view kSyncOperation = "sync";

// A copy with each string and key put through `convert`.
Json convert_strings(const Json& value, std::string (*convert)(const std::string&));

// With its newline.
std::string encode_message(const Json& message);
std::string encode_error(const Error& error);
std::string encode_progress(const Progress& progress);

// Throws a refusal (EPROTO) for anything but a JSON object of modest depth.
Json decode_message(std::string_view line);
Error decode_error(const Json& error);
// The result points into `progress`.
Progress decode_progress(const Json& progress);

}  // namespace dictfs::fs::control
