// A small store with some of everything, and ways to harm and observe it.
#pragma once

#include <map>
#include <set>
#include <string>

#include "store/check/report.h"
#include "tests/support/test_store.h"

namespace dictfs::test {

// Fills the store with, among others: docs/{big.json, clone, sparse, link, note, pointer}, many/N,
// a/b/c/leaf, and the snapshots "first" and "second". `small_files` are in many/.
void fill_specimen(TestStore& store, size_t small_files);

// What can be read of every path, the snapshots' too, as "/docs/note".
struct Observation {
  struct File {
    store::Inode inode;
    std::map<std::string, Bytes> attributes;
    Bytes content;
    std::set<std::string> names;
    bool has_error = false;  // Some of the above is missing, and reading it said so.
  };
  std::map<std::string, File> files;
};
Observation observe(TestStore& store);

}  // namespace dictfs::test
