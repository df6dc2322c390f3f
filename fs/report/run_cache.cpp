#include "fs/report/run_cache.h"

#include "store/tree/ledger.h"

namespace dictfs::fs::report {

const store::Run& RunCache::run_of(store::PageRef page) {
  if (page.run() != run_id_) {
    run_ = reader_.require<store::Run>(store::Run::key(page.run()));
    run_id_ = page.run();
  }
  if (!run_.is_live(page.slot())) throw store::Ledger::missing_page(page);
  ByteReader::require(codecs::find_method(run_.slots[page.slot()].method) != nullptr,
                      "a stored run names an unknown method");
  return run_;
}

const store::DictionaryInfo& RunCache::dictionary(store::DictionaryId id) {
  using store::DictionaryInfo;
  if (const auto known = dictionaries_.find(id); known != dictionaries_.end()) return known->second;
  return dictionaries_[id] = reader_.require<DictionaryInfo>(DictionaryInfo::key(id));
}

}  // namespace dictfs::fs::report
