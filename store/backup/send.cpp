#include "store/backup/send.h"

#include <fmt/core.h>

#include <cerrno>

#include "store/backup/page_sender.h"
#include "store/backup/paths.h"
#include "store/backup/tree_changes.h"
#include "store/common/checksum.h"
#include "store/engine.h"

namespace dictfs::store {
namespace {

// A transfer can go on after each frame of rows. One is written after this much of either kind.
constexpr size_t kRowBytesPerFrame = 64 * kKiB;
constexpr uint64_t kPageBytesPerFrame = 128 * kKiB;

// The row as it travels, with `value` in place of its own.
Bytes encode_row(const RowChange& change, std::optional<Bytes> value) {
  const Table table = change.key.table;
  stream::TreeRow row{table, change.inode(), ChunkIndex{change.key.parts[1]}, value.has_value()};
  if (value && table == Table::inodes) {
    // The receiver counts these for itself.
    Inode inode = Inode::decode(*value);
    inode.data_pages = inode.stored_bytes = 0;
    value = inode.encode();
  } else if (!value && table == Table::entries) {
    value = copy_of(as_bytes(Entry::decode(*change.before).name));
  } else if (!value && table == Table::attributes) {
    value = copy_of(as_bytes(Attribute::decode(*change.before).name));
  }
  if (value) row.value = *value;
  Bytes bytes;
  ByteWriter out(bytes);
  row.encode(out);
  return bytes;
}

void pass(stream::Mark& mark, const RowChange& change) {
  mark = {mark.rows + 1, hash_bytes(encode_row(change, change.after), mark.digest)};
}

Chunk chunk_in(const RowChange& change, const std::optional<Bytes>& value) {
  return value && change.key.table == Table::chunks ? Chunk::decode(*value) : Chunk();
}

// By how much the row adds to its file's count of pages, less what it adds to its chunks.
uint64_t page_balance(const RowChange& change) {
  const auto pages_in = [&](const std::optional<Bytes>& value) -> uint64_t {
    if (value && change.key.table == Table::inodes) return Inode::decode(*value).data_pages;
    return 0 - uint64_t{chunk_in(change, value).data_pages()};
  };
  return pages_in(change.after) - pages_in(change.before);
}

class Sender {
 public:
  Sender(Store& store, const SendRequest& request, const stream::Sink& sink,
         const ProgressCallback& progress)
      : store_(store),
        request_(request),
        progress_(progress),
        out_(sink),
        pages_(store, out_, request.skips_damaged) {}

  SendResult run() {
    describe();
    const TreeChanges changes(store_, parent_, id_);
    survey(changes);
    out_.write(stream::Kind::header, header_.encode());
    send_rows(changes);
    // Pages of a snapshot that has been deleted would have passed for damaged ones.
    std::vector<SendResult::Skipped> skipped = name_skipped();
    Bytes end;
    ByteWriter(end).varint(mark_.rows);
    out_.write(stream::Kind::end, end);
    out_.flush();
    return {out_.size_bytes(), std::move(skipped)};
  }

 private:
  void describe() {
    const auto [id, info] = store_.find_snapshot(request_.name);
    id_ = id;
    header_ = {.uuid = info.uuid,
               .source = hash_bytes(info.uuid.bytes, store_.engine().format.store_id),
               .created = info.created,
               .inode_limit = info.inode_limit,
               .lineage = stream::lineage_of(inode(InodeId::root)),
               .name = info.name};
    if (request_.parent) {
      const auto [parent_id, parent] = store_.find_snapshot(*request_.parent);
      if (parent_id == id) throw Error::refused(EINVAL, "a snapshot cannot be sent from itself");
      parent_ = parent_id;
      header_.parent = parent.uuid;
      header_.parent_name = parent.name;
      header_.inode_limit = std::max(info.inode_limit, parent.inode_limit);
    }
    mark_ = {0, hash_bytes(header_.parent.bytes, header_.source)};
    header_.start = request_.resume_at.value_or(mark_);
  }

  Inode inode(InodeId id) {
    return store_.view([&](MetadataReader& reader) { return TreeView(reader, id_).inode(id); });
  }

  std::string path_of(InodeId id) {
    const auto paths = Paths(store_, id_, {id}).all_of(id);
    return paths.empty() ? fmt::format("(inode {})", number(id)) : paths.front();
  }

  Error damage_in(InodeId id, const std::string& what) {
    return Error::corruption(fmt::format(
        "{} is damaged {}; repair the store, or leave the damage out with --skip-damaged",
        path_of(id), what));
  }

  // Learns which pages are needed, and brings mark_ to the start.
  void survey(const TreeChanges& changes) {
    std::vector<Key> old_chunks;
    InodeId current = InodeId::none;
    uint64_t balance = 0;
    // A hole is the absence of a row, which is also what damage can look like.
    const auto end_file = [&] {
      if (std::exchange(balance, 0) == 0) return;
      if (!request_.skips_damaged) throw damage_in(current, "in its block map");
      skipped_[current].push_back({0, 0});
    };
    changes.for_each([&](const RowChange& change) {
      if (row_count_++ % 256 == 0) progress_({"comparing", row_count_, 0, Progress::Unit::items});
      if (change.inode() != current) end_file();
      current = change.inode();
      balance += page_balance(change);
      const bool was_sent = mark_.rows < header_.start.rows;
      if (was_sent) pass(mark_, change);
      if (change.before && change.key.table == Table::chunks) old_chunks.push_back(change.key);
      const Chunk chunk = chunk_in(change, change.after);
      for (const PageRef page : chunk.pages()) {
        if (!page.is_hole()) was_sent ? pages_.assume_delivered(page) : pages_.want(page);
      }
      return true;
    });
    end_file();
    if (mark_ != header_.start) {
      throw Error::refused(EINVAL,
                           "the token is not of this store, snapshot and parent; give those of the "
                           "interrupted transfer, or send without --resume");
    }
    if (!parent_) return;
    pages_.plan({store_, *parent_, std::move(old_chunks), request_.finds_all_sharing}, progress_);
  }

  // Returns the chunk as the receiver is to have it.
  std::optional<Bytes> send_pages(const RowChange& change) {
    Chunk chunk = Chunk::decode(*change.after);
    for (size_t place = 0; place < chunk.pages().size(); ++place) {
      const auto damage =
          chunk.at(place).is_hole() ? std::nullopt : pages_.deliver(chunk.at(place));
      if (!damage) continue;
      const uint64_t offset = change.key.parts[1] * kChunkBytes + place * kPageBytes;
      if (!request_.skips_damaged) {
        // So that the transfer can go on from here.
        write_rows();
        out_.flush();
        throw damage_in(change.inode(), fmt::format("at byte {} ({})", offset, *damage));
      }
      const uint64_t size = std::max(offset, inode(change.inode()).size);
      append_range(skipped_[change.inode()], {offset, std::min(kPageBytes, size - offset)});
      chunk.set(place, PageRef());
    }
    return chunk.pages().empty() ? std::nullopt : std::optional(chunk.encode());
  }

  void send_rows(const TreeChanges& changes) {
    uint64_t seen = 0;
    changes.for_each([&](const RowChange& change) {
      const bool has_pages = change.after && change.key.table == Table::chunks;
      if (seen++ < header_.start.rows) {
        // The send that was interrupted did not get to name what it had skipped.
        if (has_pages && request_.skips_damaged) {
          progress_({"checking", seen, header_.start.rows, Progress::Unit::items});
          send_pages(change);
        }
        return true;
      }
      ByteWriter(rows_).bytes(encode_row(change, has_pages ? send_pages(change) : change.after));
      pass(mark_, change);
      if (rows_.size() >= kRowBytesPerFrame ||
          out_.size_bytes() >= marked_bytes_ + kPageBytesPerFrame) {
        write_rows();
        progress_({"sending", out_.size_bytes()});
      }
      return true;
    });
    write_rows();
  }

  void write_rows() {
    if (rows_.empty()) return;
    Bytes content;
    ByteWriter out(content);
    mark_.encode(out);
    out.bytes(std::exchange(rows_, {}));
    out_.write(stream::Kind::rows, content);
    marked_bytes_ = out_.size_bytes();
  }

  std::vector<SendResult::Skipped> name_skipped() {
    std::set<InodeId> files = {InodeId::root};
    for (const auto& [id, ranges] : skipped_) files.insert(id);
    const Paths paths(store_, id_, files);
    std::vector<SendResult::Skipped> named;
    for (const auto& [id, ranges] : skipped_) {
      for (const std::string& path : paths.all_of(id)) {
        for (const ByteRange& range : ranges) named.push_back({path, range});
      }
    }
    return named;
  }

  Store& store_;
  const SendRequest& request_;
  const ProgressCallback& progress_;
  stream::Writer out_;
  PageSender pages_;
  SnapshotId id_{};
  TreeId parent_;
  stream::Header header_;
  stream::Mark mark_;
  uint64_t row_count_ = 0;
  Bytes rows_;
  uint64_t marked_bytes_ = 0;
  std::map<InodeId, std::vector<ByteRange>> skipped_;
};

}  // namespace

SendResult send(Store& store, const SendRequest& request, const stream::Sink& sink,
                const ProgressCallback& progress) {
  return Sender(store, request, sink, progress).run();
}

}  // namespace dictfs::store
