#include "store/data/page_locator.h"

#include <fmt/core.h>

#include <algorithm>

#include "store/tree/ledger.h"

namespace dictfs::store {
namespace {

bool has_record(const Run& run, PageRef page) {
  return page.slot() < run.slots.size() && run.slots[page.slot()].record_bytes > 0;
}

RecordLocation record_of(const Run& run, PageRef page) {
  const Run::Group group = run.group_of(page.slot());
  RecordLocation record{PageRef(page.run(), group.first), run.position_of(group.first)};
  for (const Run::Slot& slot : run.slots_of(group)) {
    record.bytes += slot.record_bytes;
    ++record.page_count;
  }
  return record;
}

}  // namespace

const Run& PageLocator::run(RunId id) {
  auto found = std::ranges::find(runs_, id, &std::pair<RunId, Run>::first);
  if (found == runs_.end()) *--found = {id, reader_.find<Run>(Run::key(id)).value_or(Run())};
  std::rotate(runs_.begin(), found, found + 1);
  return runs_.front().second;
}

PageLocation PageLocator::locate(PageRef page) {
  if (!is_live(page)) throw Ledger::missing_page(page);
  return page.is_hole() ? PageLocation() : locate_record(page);
}

PageLocation PageLocator::locate_record(PageRef page) {
  if (!last_.record.holds(page)) {
    const Run& own = run(page.run());
    if (!has_record(own, page)) throw Ledger::missing_page(page);
    const RecordLocation record = record_of(own, page);
    const codecs::Bases bases = own.bases_of(page.slot());
    last_ = {page, record, bases.empty() ? nullptr : locate_bases(bases)};
  }
  last_.page = page;
  return last_;
}

std::shared_ptr<const BaseLocations> PageLocator::locate_bases(const codecs::Bases& bases) {
  auto found = std::make_shared<BaseLocations>(BaseLocations{bases});
  bases.for_each_page([&](codecs::PageName name) {
    const PageRef page(name);
    auto& records = found->records[name / codecs::kGroupPages == bases[0].quad ? 0 : 1];
    if (!records.empty() && records.back().holds(page)) return;
    const Run& holder = run(page.run());
    // Whatever the counts say, its checksum will tell.
    const bool is_stored = has_record(holder, page);
    if (!is_stored || !holder.bases_of(page.slot()).empty()) {
      throw Error::corruption(fmt::format("its base, slot {} of run {}, {}", page.slot(),
                                          number(page.run()),
                                          is_stored ? "has bases itself" : "is not stored"));
    }
    records.push_back(record_of(holder, page));
  });
  return found;
}

}  // namespace dictfs::store
