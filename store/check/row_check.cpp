#include <algorithm>

#include "store/check/inspection.h"
#include "store/common/options.h"
#include "store/data/dedup_index.h"
#include "store/data/hooks.h"
#include "store/tree/incoming.h"

namespace dictfs::store::check {
namespace {

constexpr size_t kMaxRecordBytes = kPageBytes + 64;

void require_number(uint64_t value, uint64_t limit) {
  ByteReader::require(value > 0 && value < limit, "a number is out of range");
}

void validate_tree_row(const Key& key, std::optional<ByteView> value) {
  require_number(key.parts[0], kInodeLimit);
  if (!value) return;
  if (key.table == Table::inodes) {
    ByteReader::require(is_file_type(Inode::decode(*value).mode), "the file type is unknown");
  } else if (key.table == Table::entries) {
    ByteReader::require(is_file_type(Entry::decode(*value).type), "the file type is unknown");
  } else if (key.table == Table::chunks) {
    require_number(key.parts[1] + 1, kMaxFileBytes / kChunkBytes + 1);
    ByteReader::require(!Chunk::decode(*value).pages().empty(), "it maps no page");
  } else if (key.table == Table::attributes) {
    require_number(Attribute::decode(*value).name.size(), kMaxNameBytes + 1);
  }
}

void validate_incoming(const Row& row) {
  const auto value = history::decode(row.value);
  if (row.key.parts[0] == number(incoming::Kind::tree_row)) {
    validate_tree_row(incoming::row_of(row.key), value);
  } else if (value && incoming::holds_pages(row.key)) {
    Chunk::decode(*value);
  }
}

void validate_setting(const Row& row) {
  require_number(row.key.parts[0] + 1, number(Setting::default_options) + 2);
  if (row.key == Superblock::key()) Superblock::decode(row.value);
  if (row.key.parts[0] != number(Setting::default_options)) return;
  try {
    StoreOptions().apply_all(as_text(row.value));
  } catch (const Error& error) {
    throw Error::corruption(error.what());
  }
}

void validate_run(const Run& run) {
  require_number(number(run.position.segment), UINT64_MAX);
  for (const Run::Slot& slot : run.slots) {
    ByteReader::require(slot.record_bytes <= kMaxRecordBytes, "a record is too long");
  }
}

template <typename Id>
void raise_above(Id& next, uint64_t used) {
  next = std::max(next, static_cast<Id>(used + 1));
}

void raise_for_tree_row(Superblock& next, const Key& key, std::optional<ByteView> value) {
  raise_above(next.next_inode, key.parts[0]);
  if (value && key.table == Table::entries) {
    raise_above(next.next_inode, number(Entry::decode(*value).inode));
  }
}

void raise_counters(Superblock& next, const Row& row) {
  const uint64_t first = row.key.parts[0];
  const Table table = row.key.table;
  if (std::ranges::count(kTreeTables, table) > 0) {
    raise_for_tree_row(next, row.key, row.value);
  } else if (table == Table::history) {
    raise_for_tree_row(next, history::row_of(row.key), history::decode(row.value));
    raise_above(next.next_snapshot, number(history::snapshot_of(row.key)));
  } else if (table == Table::snapshots) {
    raise_above(next.next_snapshot, first);
    next.next_inode = std::max(next.next_inode, SnapshotInfo::decode(row.value).inode_limit);
  } else if (table == Table::runs) {
    raise_above(next.next_run, first);
    raise_above(next.next_segment, number(Run::decode(row.value).position.segment));
  } else if (table == Table::segments) {
    raise_above(next.next_segment, first);
  } else if (table == Table::dictionaries) {
    raise_above(next.next_dictionary, first);
  } else if (table == Table::dictionary_bodies) {
    raise_above(next.next_dictionary, row.key.parts[1]);
  }
}

}  // namespace

void validate_row(const Row& row) {
  const uint64_t first = row.key.parts[0];
  switch (row.key.table) {
    case Table::settings:
      return validate_setting(row);
    case Table::inodes:
    case Table::entries:
    case Table::chunks:
    case Table::attributes:
    case Table::orphans:
      return validate_tree_row(row.key, row.value);
    case Table::history:
      require_number(number(history::snapshot_of(row.key)), kSnapshotLimit);
      return validate_tree_row(history::row_of(row.key), history::decode(row.value));
    case Table::history_index:
      return;  // It is made anew from the history.
    case Table::snapshots:
      SnapshotInfo::decode(row.value);
      return require_number(first, kSnapshotLimit);
    case Table::runs:
      require_number(first, kRunLimit);
      return validate_run(Run::decode(row.value));
    case Table::placements:
      Placement::decode(row.value);
      return;
    case Table::segments:
      SegmentInfo::decode(row.value);
      return require_number(first, UINT64_MAX);
    case Table::dictionaries:
      DictionaryInfo::decode(row.value);
      return require_number(first, UINT32_MAX);
    case Table::dictionary_bodies:
      require_number(first + 1, DictionaryInfo::kCopies + 1);
      return require_number(row.key.parts[1], UINT32_MAX);
    case Table::dedup:
      DedupBucket::decode(row.value);
      return;
    case Table::incoming:
      return validate_incoming(row);
    case Table::hooks:
      Hooks::decode(row.value);
      return;
  }
}

void check_rows(Inspection& inspection) {
  inspection.begin_phase("checking rows");
  const Superblock stored = inspection.rows.superblock();
  Superblock& next = inspection.rows.change_superblock();
  for (size_t index = 0; index < kTableCount; ++index) {
    inspection.each(static_cast<Table>(index), [&](const Row& row) {
      ++inspection.report.checked.rows;
      try {
        validate_row(row);
        raise_counters(next, row);
      } catch (const Error& error) {
        // Later steps name the losses that can be traced to a file. Those of history cannot.
        inspection.report.problems.push_back(
            {Kind::row, fmt::format("row {} is malformed: {}", to_string(row.key), error.what()),
             row.key.table == Table::history || row.key.table == Table::snapshots});
        inspection.rows.erase(row.key);
      }
    });
  }
  raise_above(next.next_inode, number(InodeId::root));
  raise_above(next.next_run, 0);
  raise_above(next.next_segment, 0);
  next.sealed_below = std::min(next.sealed_below, next.next_segment);
  raise_above(next.next_dictionary, 0);
  raise_above(next.next_snapshot, number(next.latest_snapshot) % kSnapshotLimit);
  const auto compare = [&](std::string_view name, auto field) {
    inspection.compare(fmt::format("the next {} number", name), number(stored.*field),
                       number(next.*field));
  };
  compare("inode", &Superblock::next_inode);
  compare("run", &Superblock::next_run);
  compare("segment", &Superblock::next_segment);
  compare("dictionary", &Superblock::next_dictionary);
  compare("snapshot", &Superblock::next_snapshot);
}

}  // namespace dictfs::store::check
