// Send streams in memory, and trees in a form that can be compared.
#pragma once

#include <map>
#include <string>

#include "fs/receive.h"
#include "store/backup/send.h"
#include "tests/support/test_store.h"

namespace dictfs::test {

// Takes what it gives off the front of `rest`.
store::stream::Source source_of(ByteView& rest);
Bytes send(TestStore& store, const store::SendRequest& request);
store::ReceiveResult receive(TestStore& store, ByteView stream, bool force = false);

// All that users can see of each file below `folder`, by path from there.
using Description = std::map<std::string, std::string>;
Description describe(TestStore& store, const std::string& folder);
// The live tree and all snapshots.
Description describe_all(TestStore& store);
// What a check of the store finds.
std::string problems_of(TestStore& store);

// Takes snapshots "one" and "two" of a small tree that has every kind of row and record.
void make_two_snapshots(TestStore& store);

// Changes the content of frames, and makes all checksums right again. Each five bytes of `edits`
// choose a frame, a place in it, and a byte to set, add, insert or remove, or drop or repeat it.
Bytes tamper(ByteView stream, ByteView edits);

}  // namespace dictfs::test
