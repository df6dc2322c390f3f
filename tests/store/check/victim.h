// A copy of the specimen whose files a test harms, and what must hold of it afterwards.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "store/meta/lmdb_file.h"
#include "tests/store/check/specimen.h"

namespace dictfs::test {

// How the specimen was left. Only a killed one has frames in its journal.
enum class Ending { closed, compacted, killed };

// Starts closed.
class Victim : public TestStore {
 public:
  explicit Victim(Ending ending = Ending::closed);

  std::string file(const std::string& name) const { return path() + "/" + name; }
  void change(const std::string& name, const std::function<void(Bytes&)>& edit) const;
  void wipe_page(uint64_t page) const;
  // The database pages of the last commit that are of this type and, for a leaf, table.
  std::vector<uint64_t> pages(store::check::Page::Type type,
                              std::optional<store::Table> table = {}) const;

  const Observation& expected;
};

// Reads all of it without a repair. Returns whether anything gave an error.
bool expect_right_or_an_error(Victim& victim);
// After a repair: all that `report` does not list is there, and the store can be worked on.
void expect_intact_but_for(const store::CheckReport& report, Victim& victim);
// Both of the above, with a check and a repair between them. Returns what those found.
store::CheckReport expect_sound_recovery(Victim& victim);

// A number that a test is given, such as its count of trials.
uint64_t from_environment(const char* name, uint64_t otherwise);
// Where the version's digit is in the content of a format file.
size_t version_offset(ByteView format);
// `content` with zeros where `report` says that `path` has lost bytes.
Bytes with_listed_holes(Bytes content, const store::CheckReport& report, const std::string& path);

}  // namespace dictfs::test
