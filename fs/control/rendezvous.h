// How a command finds the process that holds a store, and how the two know each other.
//
// A writer listens on STORE/control, which works across network namespaces. But that path is lost
// when the socket is deleted, the mount table has only the store's old name after a rename, and
// some hosts cannot hold a socket. So every holder also listens on an abstract socket, whose name
// tells its store and its mount. Anybody can take or call such a name, so both sides check the
// other's user, and a client shows that it can reach the store by passing a descriptor of the
// folder.
#pragma once

#include <sys/socket.h>

#include <optional>
#include <string>
#include <vector>

#include "base/descriptor.h"

namespace dictfs::fs::control {

// Needs no permission on the folder itself. Empty, with errno set, on failure.
Descriptor open_folder(const std::string& path);
// Tells a folder from every other for as long as somebody has it open. Empty on failure.
std::string folder_key(const Descriptor& folder);
// A path to the socket of an open store folder that fits a socket address, as the real one may not.
std::string socket_path(const Descriptor& store_folder);

struct AbstractName {
  std::string store_key;
  bool is_writer = false;
  std::string mount_device;  // As in the mount table, "0:45". Empty if there is no mount.
  std::string nonce;         // Keeps others from taking the name first.

  static std::string new_nonce();
  // With the leading zero byte.
  std::string address() const;
};

// All that are claimed in this network namespace, truthfully or not.
std::vector<AbstractName> abstract_names();

// Who is at the other end, in the caller's numbering; the pid is 0 if it has none there. Nothing if
// the user is unknown, as one from outside the caller's user namespace is.
std::optional<ucred> peer_of(int socket);

// Sends one byte with a copy of `file`. False on failure.
bool send_with_descriptor(int socket, char byte, const Descriptor& file);
// Reads one byte, and returns the descriptor that came with it, which may be empty. Nothing if
// there is no byte to be had at once.
std::optional<Descriptor> receive_with_descriptor(int socket, char& byte);

}  // namespace dictfs::fs::control
