#include "codecs/selection/candidate_pool.h"

#include <gtest/gtest.h>

#include <string>

namespace dictfs::codecs {
namespace {

class Pool : public testing::Test {
 protected:
  // Its content is `name`.
  void add(char name, uint32_t id, DictionaryKind kind = DictionaryKind::learned) {
    const DictionaryPtr dictionary = Dictionary::make(kind, DataType::unknown, Bytes(1, name));
    dictionary->set_id(DictionaryId(id));
    pool_.add(std::make_shared<Candidate>(dictionary));
  }

  std::string names() const {
    std::string all;
    for (const CandidatePtr& one : pool_.all()) all += as_text(one->dictionary->content());
    return all;
  }

  CandidatePool pool_{3};
};

TEST_F(Pool, EvictsWhatNoPageNeedsBeforeTheLeastRecentlyUsed) {
  add('a', 1);
  add('b', 0);
  add('c', 3);
  add('d', 4);
  EXPECT_EQ(names(), "acd");
  pool_.touch(pool_.all().front().get());
  add('e', 0);
  EXPECT_EQ(names(), "dae");
}

TEST_F(Pool, NeverEvictsStaticDictionaries) {
  add('s', 0, DictionaryKind::fixed);
  for (const char name : {'a', 'b', 'c', 'd'}) add(name, name);
  pool_.remove_unnumbered_dynamic();
  pool_.remove(DictionaryId::none);
  EXPECT_EQ(names(), "sbcd");
}

TEST_F(Pool, HoldsOneCopyOfAStoredDictionary) {
  add('a', 1);
  add('b', 2);
  add('a', 1);
  EXPECT_EQ(names(), "ba");
}

TEST_F(Pool, RemovingAPartRemovesItsCatenations) {
  add('a', 1);
  add('b', 2);
  pool_.add(std::make_shared<Candidate>(
      Dictionary::catenate({pool_.all()[0]->dictionary, pool_.all()[1]->dictionary})));
  pool_.remove(DictionaryId(1));
  EXPECT_EQ(names(), "b");
}

TEST_F(Pool, IsBoundedInBytes) {
  for (int i = 0; i < 3; ++i) {
    pool_.add(std::make_shared<Candidate>(Dictionary::make(
        DictionaryKind::learned, DataType::unknown, Bytes(CandidatePool::kMaxDynamicBytes / 3))));
  }
  EXPECT_EQ(pool_.all().size(), 2U);
}

}  // namespace
}  // namespace dictfs::codecs
