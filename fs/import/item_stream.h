// Tree items over a stream socket: each is a u32 length and then its encoding, and a length of 0
// ends them.
#pragma once

#include "base/function_ref.h"
#include "fs/import/tree_item.h"

namespace dictfs::fs {

// Sends what `feed` gives to its sink. Throws EPIPE if the other side has stopped listening.
void send_items(int socket, FunctionRef<void(const TreeSink&)> feed);
// Calls `tick` several times a second, which may throw. Throws ECANCELED if the sender gives up.
void receive_items(int socket, const TreeSink& sink, FunctionRef<void()> tick);

}  // namespace dictfs::fs
