// Harms the store's files at random. DICTFS_DAMAGE_TRIALS sets the number of seeds for each sweep,
// and DICTFS_DAMAGE_SEED the first.
#include <gtest/gtest.h>

#include <algorithm>
#include <filesystem>
#include <random>

#include "store/host/layout.h"
#include "tests/store/check/victim.h"

namespace dictfs::test {
namespace {

using namespace store;
using Random = std::mt19937_64;

void flip(Bytes& content, uint64_t offset, Random& random) {
  content.at(offset) ^= 1U << random() % 8;
}

std::string some_segment(const Victim& victim, Random& random,
                         SegmentKind kind = SegmentKind::data) {
  std::vector<std::string> names = open_host_directory(victim.path())->list();
  std::erase_if(names,
                [&](const std::string& name) { return !parse_segment_file_name(name, kind); });
  std::ranges::sort(names);
  return names.at(random() % names.size());
}

void flip_in_page(Victim& victim, const std::vector<uint64_t>& pages, size_t within,
                  Random& random) {
  const uint64_t offset = pages.at(random() % pages.size()) * kPageBytes + random() % within;
  victim.change(kDatabaseFile, [&](Bytes& all) { flip(all, offset, random); });
}

struct Harm {
  const char* name;
  void (*inflict)(Victim&, Random&);
};

void PrintTo(const Harm& harm, std::ostream* out) {
  *out << harm.name;
}

using Type = check::Page::Type;

const std::vector<Harm> kHarms = {
    {"BitInSegment",
     [](Victim& v, Random& r) {
       v.change(some_segment(v, r), [&](Bytes& all) { flip(all, r() % all.size(), r); });
     }},
    {"ShortSegment",
     [](Victim& v, Random& r) {
       v.change(some_segment(v, r), [&](Bytes& all) { all.resize(r() % all.size()); });
     }},
    {"MissingSegment",
     [](Victim& v, Random& r) { std::filesystem::remove(v.file(some_segment(v, r))); }},
    {"BitInMetaPage",
     [](Victim& v, Random& r) {
       flip_in_page(v, {0, 1}, 152, r);
     }},
    {"BitInPageHeader", [](Victim& v, Random& r) { flip_in_page(v, v.pages(Type::leaf), 24, r); }},
    {"BitInLeaf",
     [](Victim& v, Random& r) { flip_in_page(v, v.pages(Type::leaf), kPageBytes, r); }},
    {"BitInBranch",
     [](Victim& v, Random& r) {
       const auto pages = v.pages(Type::branch);
       const uint64_t end = (pages.at(r() % pages.size()) + 1) * kPageBytes;
       v.change(kDatabaseFile, [&](Bytes& all) { flip(all, end - 1 - r() % 40, r); });
     }},
    {"BitInOverflowPage",
     [](Victim& v, Random& r) { flip_in_page(v, v.pages(Type::overflow), 64, r); }},
    {"BitsAllOverDatabase",
     [](Victim& v, Random& r) {
       v.change(kDatabaseFile, [&](Bytes& all) {
         for (int i = 0; i < 40; ++i) flip(all, r() % all.size(), r);
       });
     }},
    {"WipedLeaf",
     [](Victim& v, Random& r) {
       const auto pages = v.pages(Type::leaf);
       v.wipe_page(pages.at(r() % pages.size()));
     }},
    {"MisplacedPage",
     [](Victim& v, Random& r) {
       v.change(kDatabaseFile, [&](Bytes& all) {
         const auto some_page = [&] { return &all[r() % (all.size() / kPageBytes) * kPageBytes]; };
         const uint8_t* from = some_page();
         std::ranges::copy(Bytes(from, from + kPageBytes), some_page());
       });
     }},
    {"ShortDatabase",
     [](Victim& v, Random& r) {
       v.change(kDatabaseFile,
                [&](Bytes& all) { all.resize(all.size() - 1 - r() % (all.size() / 2)); });
     }},
    {"WipedLeafAndNoLog",
     [](Victim& v, Random& r) {
       const auto pages = v.pages(Type::leaf);
       v.wipe_page(pages.at(r() % pages.size()));
       remove_metadata_log(v.path());
     }},
    {"MissingDatabase", [](Victim& v, Random&) { std::filesystem::remove(v.file(kDatabaseFile)); }},
    {"BitInLog",
     [](Victim& v, Random& r) {
       v.change(some_segment(v, r, SegmentKind::metadata), [&](Bytes& all) {
         if (!all.empty()) flip(all, r() % std::min<size_t>(all.size(), 8000), r);
       });
     }},
    {"BitInJournal",
     [](Victim& v, Random& r) {
       v.change(kJournalFile, [&](Bytes& all) {
         if (!all.empty()) flip(all, r() % std::min<size_t>(all.size(), 8000), r);
       });
     }},
    {"BitInFormat",
     [](Victim& v, Random& r) {
       v.change(kFormatFile, [&](Bytes& all) {
         // Any byte but the version, which may then read as a newer one and be refused.
         const size_t offset = r() % (all.size() - 1);
         flip(all, offset < version_offset(all) ? offset : offset + 1, r);
       });
     }},
    {"ShortFormat",
     [](Victim& v, Random& r) {
       v.change(kFormatFile, [&](Bytes& all) { all.resize(r() % all.size()); });
     }},
    {"MissingFormat", [](Victim& v, Random&) { std::filesystem::remove(v.file(kFormatFile)); }},
};

class Sweep : public testing::TestWithParam<Harm> {};

TEST_P(Sweep, NeverGivesWrongDataAndRepairKeepsAllThatItDoesNotList) {
  const uint64_t first = from_environment("DICTFS_DAMAGE_SEED", 0);
  const uint64_t end = first + from_environment("DICTFS_DAMAGE_TRIALS", 3);
  for (uint64_t seed = first; seed < end && !HasFailure(); ++seed) {
    SCOPED_TRACE("DICTFS_DAMAGE_SEED=" + std::to_string(seed));
    Random random(seed);
    Victim victim(static_cast<Ending>(seed % 3));
    GetParam().inflict(victim, random);
    EXPECT_NO_THROW(expect_sound_recovery(victim));
  }
}

INSTANTIATE_TEST_SUITE_P(Damage, Sweep, testing::ValuesIn(kHarms),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace dictfs::test
