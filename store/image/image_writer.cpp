#include "store/image/image_writer.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <unordered_map>

#include "store/common/checksum.h"
#include "store/data/record.h"
#include "store/image/catalog_reader.h"
#include "store/tree/tree_view.h"

namespace dictfs::store::image {
namespace {

template <typename Visit>
void each_row(MetadataReader& rows, const KeyRange& range, Visit visit) {
  scan(rows, range, [&](const Row& row) {
    visit(row);
    return true;
  });
}

// The names that the store's pages have in the image, whose runs are numbered without gaps.
class PageNames {
 public:
  explicit PageNames(MetadataReader& rows) {
    each_row(rows, KeyRange::prefix(Table::runs),
             [&](const Row& row) { runs_.push_back(RunId{row.key.parts[0]}); });
  }

  PageRef of(PageRef page) const {
    const auto found = std::ranges::lower_bound(runs_, page.run());
    ByteReader::require(found != runs_.end() && *found == page.run(), "a page is not stored");
    return {RunId(found - runs_.begin() + 1), page.slot()};
  }
  codecs::Bases of(const codecs::Bases& bases) const {
    codecs::Bases renamed;
    bases.for_each_page([&](codecs::PageName name) {
      renamed.add(codecs::BaseQuad::of(of(PageRef(name)).bits()));
    });
    return renamed;
  }

 private:
  std::vector<RunId> runs_;
};

// Encodes the stored records for an image with some id, and describes them in its catalog.
class RunWriter {
 public:
  RunWriter(MetadataReader& rows, SegmentReader& segments, const PageNames& names,
            uint64_t image_id, Catalog& catalog)
      : rows_(rows), segments_(segments), names_(names), image_id_(image_id), catalog_(catalog) {}

  // Hands over the records of one run at a time.
  void write(FunctionRef<void(ByteView)> take) {
    each_row(rows_, KeyRange::prefix(Table::runs), [&](const Row& row) {
      take(records_of(RunId{row.key.parts[0]}, Run::decode(row.value)));
    });
  }

 private:
  Bytes records_of(RunId id, Run run) {
    while (!run.slots.empty() && !run.is_stored(run.slots.size() - 1)) run.slots.pop_back();
    ByteWriter head = catalog_.writer(Column::runs);
    head.varint(run.slots.size());
    head.varint(run.effort);
    head.varint(run.is_private ? 1 : 0);
    Bytes stored(run.position_of(run.slots.size()).offset - run.position.offset);
    segments_.read(run.position, stored, OpenMode::read);
    ByteReader in(stored);
    Bytes records;
    for (size_t slot = 0; slot < run.slots.size();) {
      const Run::Group group = run.group_of(slot);
      const ByteView bytes =
          in.bytes(run.position_of(group.end).offset - run.position_of(slot).offset);
      if (run.is_stored(slot)) {
        const PageRef first(id, slot);
        add_record(Record::parse(bytes, rows_.superblock().store_id, first), names_.of(first),
                   records);
      } else {
        catalog_.writer(Column::slots).bytes(Bytes(group.end - slot, kSlotEmpty));
      }
      slot = group.end;
    }
    return records;
  }

  void add_record(Record record, PageRef first, Bytes& records) {
    record.bases = names_.of(record.bases);
    record.dictionary = renumbered(record.dictionary);
    const size_t start = records.size();
    record.append_to(records, image_id_, first);
    const size_t length = records.size() - start;

    catalog_.writer(Column::slots).byte(static_cast<uint8_t>(kSlotStarts + record.bases.size()));
    catalog_.writer(Column::descriptors).byte(static_cast<uint8_t>(record.method));
    catalog_.writer(Column::descriptors).varint(number(record.dictionary));
    ByteWriter bases = catalog_.writer(Column::bases);
    write_bases(bases, record.bases, last_quad_);
    catalog_.writer(Column::lengths).varint(length);
    // Shares go by the pages' lengths, so that those of whole pages take no room.
    const auto pages = std::span(record.page_bytes).first(record.page_count);
    const size_t joined = std::max<size_t>(std::reduce(pages.begin(), pages.end()), 1);
    for (const size_t page_bytes : pages.first(pages.size() - 1)) {
      const size_t share = 1 + (length - pages.size()) * page_bytes / joined;
      catalog_.writer(Column::slots).byte(kSlotFollows);
      catalog_.writer(Column::shares)
          .signed_varint(static_cast<int64_t>(share - length / pages.size()));
    }
  }

  // In the order of their first use, and parts before their catenation.
  DictionaryId renumbered(DictionaryId id) {
    if (id == DictionaryId::none) return id;
    if (const auto found = dictionaries_.find(id); found != dictionaries_.end())
      return found->second;
    const auto stored = rows_.require<DictionaryInfo>(DictionaryInfo::key(id));
    DictionaryInfo info{.kind = stored.kind,
                        .type = stored.type,
                        .content_bytes = stored.content_bytes,
                        .packed_bytes = stored.packed_bytes,
                        .content_hash = stored.content_hash};
    for (const DictionaryId part : stored.parts) info.parts.push_back(renumbered(part));
    if (info.parts.empty()) {
      const auto body = rows_.get(DictionaryInfo::body_key(id));
      if (!body) throw MetadataReader::missing_row(DictionaryInfo::body_key(id));
      catalog_.writer(Column::bodies).bytes(*body);
    }
    catalog_.writer(Column::dictionaries).sized_bytes(info.encode());
    const auto next = static_cast<DictionaryId>(dictionaries_.size() + 1);
    return dictionaries_[id] = next;
  }

  MetadataReader& rows_;
  SegmentReader& segments_;
  const PageNames& names_;
  const uint64_t image_id_;
  Catalog& catalog_;
  std::map<DictionaryId, DictionaryId> dictionaries_;
  uint64_t last_quad_ = 0;
};

// Describes the tree, level by level and in the order of the names.
class TreeWriter {
 public:
  TreeWriter(MetadataReader& rows, const PageNames& names, Catalog& catalog)
      : rows_(rows), names_(names), catalog_(catalog) {}

  void write(const ProgressCallback& progress) {
    for (size_t index = 0; index < order_.size(); ++index) {
      progress({"listing", index, rows_.superblock().inode_count, Progress::Unit::items});
      add_inode(order_[index]);
    }
  }

 private:
  template <typename Value>
  std::vector<Value> by_name(Table table, InodeId id) {
    std::vector<Value> values;
    each_row(rows_, KeyRange::prefix(table, id),
             [&](const Row& row) { values.push_back(Value::decode(row.value)); });
    std::ranges::sort(values, {}, &Value::name);
    return values;
  }

  void add_inode(InodeId id) {
    const Inode inode = TreeView(rows_).inode(id);
    const Inode status{.mode = inode.mode,
                       .uid = inode.uid,
                       .gid = inode.gid,
                       .device = inode.device,
                       .attribute_count = inode.attribute_count,
                       .settings = inode.settings,
                       .guessed_type = inode.guessed_type,
                       .link_target = inode.link_target,
                       .flags = inode.flags};
    catalog_.writer(Column::statuses).sized_bytes(status.encode());
    catalog_.writer(Column::sizes).varint(inode.link_target.empty() ? inode.size : 0);
    const auto seconds = static_cast<uint64_t>(inode.modified.seconds);
    catalog_.writer(Column::seconds)
        .signed_varint(static_cast<int64_t>(seconds - std::exchange(last_seconds_, seconds)));
    catalog_.writer(Column::nanoseconds).fixed(inode.modified.nanoseconds, 4);
    for (const Attribute& attribute : by_name<Attribute>(Table::attributes, id)) {
      catalog_.writer(Column::attributes).sized_bytes(attribute.encode());
    }
    if (inode.is_directory()) add_entries(id);
    if (inode.is_regular()) add_extents(id, number(page_from(inode.size)));
  }

  void add_entries(InodeId id) {
    for (const Entry& entry : by_name<Entry>(Table::entries, id)) {
      catalog_.writer(Column::names).bytes(as_bytes(entry.name));
      catalog_.writer(Column::names).byte(0);
      const auto [known, is_new] = numbers_.try_emplace(entry.inode, order_.size() + 1);
      if (is_new) order_.push_back(entry.inode);
      catalog_.writer(Column::links).varint(is_new ? 0 : known->second);
    }
  }

  void add_extents(InodeId id, uint64_t end) {
    ByteWriter out = catalog_.writer(Column::extents);
    uint64_t done = 0;
    uint64_t first = 0;
    uint64_t first_name = 0;
    uint64_t count = 0;
    const auto finish_extent = [&] {
      if (count == 0) return;
      out.varint(first - done);
      done = first + count;
      out.varint(done == end ? 0 : count);
      out.signed_varint(static_cast<int64_t>(first_name - next_name_));
      next_name_ = first_name + std::exchange(count, 0);
    };
    each_row(rows_, KeyRange::prefix(Table::chunks, id), [&](const Row& row) {
      const Chunk chunk = Chunk::decode(row.value);
      for (size_t place = 0; place < chunk.pages().size(); ++place) {
        if (chunk.at(place).is_hole()) continue;
        const uint64_t page = row.key.parts[1] * kChunkPages + place;
        const uint64_t name = names_.of(chunk.at(place)).bits();
        if (page != first + count || name != first_name + count) finish_extent();
        if (count++ > 0) continue;
        first = page;
        first_name = name;
      }
    });
    finish_extent();
    if (done < end) out.varint(end - done);
  }

  MetadataReader& rows_;
  const PageNames& names_;
  Catalog& catalog_;
  std::vector<InodeId> order_ = {InodeId::root};
  std::unordered_map<InodeId, uint64_t> numbers_;
  uint64_t last_seconds_ = 0;
  uint64_t next_name_ = 0;
};

}  // namespace

uint64_t write_image(Metadata& metadata, SegmentReader& segments, codecs::Mode mode, File& out,
                     const ProgressCallback& progress) {
  MetadataReader rows(metadata);
  const PageNames names(rows);
  Catalog catalog;
  Header header{mode};
  TreeWriter(rows, names, catalog).write(progress);
  // The id seeds the records' checksums and is a hash of them, so they are encoded twice.
  RunWriter(rows, segments, names, 0, catalog).write([&](ByteView records) {
    progress({"checking", header.record_bytes, rows.superblock().live_bytes});
    header.id = hash_bytes(records, header.id);
    header.record_bytes += records.size();
  });
  Bytes stored = catalog.pack(mode);
  header.id = hash_bytes(stored, header.id);

  // Reading the catalog back proves that it can be read, and shows what padding it needs.
  Allowance allowance(UINT64_MAX);
  expand_catalog(header, stored, allowance, [](const Row& /*row*/) {});
  stored.resize(
      std::max<uint64_t>(stored.size(), Allowance::catalog_bytes_for(allowance.spent_bytes())));
  header.catalog_bytes = stored.size();
  header.catalog_hash = hash_bytes(stored, header.id);

  Catalog repeated;
  uint64_t offset = kHeaderBytes;
  RunWriter(rows, segments, names, header.id, repeated).write([&](ByteView records) {
    progress({"writing", offset - kHeaderBytes, header.record_bytes});
    out.write(offset, records);
    offset += records.size();
  });
  out.write(offset, stored);
  out.write(0, header.encode());
  return offset + stored.size();
}

}  // namespace dictfs::store::image
