#include "store/backup/receive.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <thread>

#include "base/log.h"
#include "store/backup/incoming_tree.h"
#include "store/backup/page_receiver.h"
#include "store/check/inspection.h"
#include "store/engine.h"
#include "store/tree/incoming.h"

namespace dictfs::store {
namespace {

using stream::Header;
using SnapshotList = std::map<SnapshotId, SnapshotInfo>;

constexpr size_t kMaxWaitingRowBytes = 256 * kKiB;
constexpr size_t kBytesAroundRow = 64;
constexpr size_t kMaxIncomingValueBytes = 64 * kKiB;
// The kernel tells of a close() or of a forgotten file a moment after it has happened.
constexpr int kAttempts = 20;
constexpr auto kBetweenAttempts = std::chrono::milliseconds(50);

// What the store may hold for a row that has arrived. This drops fields of newer senders.
Bytes checked_inode(ByteView value) {
  const Inode inode = Inode::decode(value);
  const bool is_link = S_ISLNK(inode.mode);
  ByteReader::require(inode.links > (inode.is_directory() ? 1 : 0), "a file has no name");
  ByteReader::require(
      inode.link_target.size() == (is_link ? inode.size : 0) && (!is_link || inode.size < PATH_MAX),
      "a symbolic link has the wrong size");
  return inode.encode();
}

// Writes the frames of a stream into Table::incoming.
class Intake {
 public:
  Intake(Store& store, Header header, TreeId parent)
      : store_(store), state_(std::move(header)), pages_(store, parent) {}

  uint64_t missing_pages() const { return pages_.missing_pages(); }

  // False after the last frame.
  bool take(const stream::Reader::Frame& frame) {
    using enum stream::Kind;
    ByteReader in(frame.content);
    ByteReader::require(frame.kind != header, "it has a second header");
    if (frame.kind == dictionary) pages_.add_dictionary(frame.content);
    if (frame.kind == held) pages_.add_held(frame.content);
    if (frame.kind == run) pages_.add_run(frame.content);
    if (frame.kind == rows) take_rows(in);
    if (frame.kind == end)
      ByteReader::require(in.varint() == state_.start.rows, "rows are missing");
    if (pages_.is_full()) commit();
    return frame.kind != end;
  }

  void commit() {
    pages_.commit(std::exchange(row_bytes_, 0), [&](Edit& edit) {
      for (const auto& [key, value] : rows_) incoming::put(edit, incoming::key(key), value);
      incoming::put(edit, incoming::state_key(), state_.encode());
    });
    rows_.clear();
  }

 private:
  void take_rows(ByteReader& in) {
    const auto mark = stream::Mark::decode(in);
    uint64_t count = 0;
    for (; !in.done(); ++count) {
      take_row(stream::TreeRow::decode(in));
      if (row_bytes_ >= kMaxWaitingRowBytes) commit();
    }
    ByteReader::require(mark.rows == state_.start.rows + count, "rows are missing");
    state_.start = mark;
  }

  void take_row(const stream::TreeRow& row) {
    ByteReader::require(row.inode != InodeId::none && row.inode < state_.inode_limit,
                        "an inode's number is out of range");
    Key key(row.table, row.inode, row.index);
    std::optional<Bytes> value;
    std::string name(as_text(row.value));
    if (row.is_put && row.table == Table::inodes) {
      value = checked_inode(row.value);
    } else if (row.is_put && row.table == Table::chunks) {
      const Chunk chunk = pages_.translate(Chunk::decode(row.value));
      if (!chunk.pages().empty()) value = chunk.encode();
    } else if (row.is_put && row.table == Table::entries) {
      const Entry entry = Entry::decode(row.value);
      name = entry.name;
      value = entry.encode();
    } else if (row.is_put) {
      const Attribute attribute = Attribute::decode(row.value);
      name = attribute.name;
      ByteReader::require(
          attribute.value.size() <= kMaxIncomingValueBytes && name.find('\0') == std::string::npos,
          "an extended attribute is malformed");
      value = attribute.encode();
    }
    if (row.table == Table::entries || row.table == Table::attributes) {
      key.parts[1] = name_hash(store_.engine().format.store_id, name);
    }
    if (value) check::validate_row({key, *value});
    row_bytes_ += kBytesAroundRow + (value ? value->size() : 0);
    rows_.emplace_back(key, std::move(value));
  }

  Store& store_;
  Header state_;  // Its start is the end of the rows that have been taken.
  PageReceiver pages_;
  std::vector<std::pair<Key, std::optional<Bytes>>> rows_;
  size_t row_bytes_ = 0;
};

class Receiver {
 public:
  Receiver(Store& store, const stream::Source& source, const ReceiveRequest& request,
           const ProgressCallback& progress)
      : store_(store), in_(source), request_(request), progress_(progress) {}

  ReceiveResult run() {
    read_header();
    store_.require_writable();
    admit();
    try {
      take_frames();
      verify_incoming_tree(store_, parent_, progress_);
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::corruption) throw;
      fits([&] { abort_receive(store_); });
      throw in_.invalid(error);
    }
    for (int attempt = 1; !try_to_install(); ++attempt) {
      if (attempt == kAttempts) {
        throw Error::refused(EBUSY,
                             "the store is being written to, or a deleted file is still open; end "
                             "that use first");
      }
      std::this_thread::sleep_for(kBetweenAttempts);
    }
    store_.sync();
    if (!fits([&] { abort_receive(store_); }))
      log_warning("the disk is too full to free the receive's own rows; the next mount does");
    result_.stream_bytes = in_.size_bytes();
    return result_;
  }

 private:
  void read_header() {
    header_ = in_.header();
    result_.snapshot = {.name = request_.name.value_or(header_.name),
                        .created = header_.created,
                        .inode_limit = header_.inode_limit,
                        .uuid = header_.uuid,
                        .is_received = true};
  }

  void find_parent(const SnapshotList& snapshots) {
    const std::string& name = result_.snapshot.name;
    if (!is_valid_name(name))
      throw Error::refused(EINVAL, fmt::format("\"{}\" cannot name a snapshot", name));
    for (const auto& [id, info] : snapshots) {
      if (info.uuid == header_.parent) parent_ = id;
      if (info.uuid != header_.uuid) continue;
      throw Error::refused(
          EEXIST, fmt::format("the store already has this snapshot, as \"{}\"", info.name));
    }
    if (!header_.parent.is_nil() && !parent_) {
      throw Error::refused(ENOENT,
                           fmt::format("the store lacks the stream's parent snapshot, \"{}\" "
                                       "(UUID {}); send that first, or send without --from",
                                       header_.parent_name, to_string(header_.parent)));
    }
    if (std::ranges::any_of(snapshots, [&](const auto& one) { return one.second.name == name; })) {
      throw Error::refused(EEXIST,
                           fmt::format("another snapshot is named \"{}\" already; delete it, "
                                       "or give this one a name with --as",
                                       name));
    }
  }

  // All that can be refused before anything is changed.
  void admit() {
    const SnapshotList snapshots = store_.snapshots();
    find_parent(snapshots);
    store_.engine().flusher.drain();
    require_no_own_changes(snapshots, SnapshotId::live);
    const auto unfinished = unfinished_receive(store_);
    if (header_.start.rows > 0) {
      if (unfinished && unfinished->is_same_transfer(header_) &&
          unfinished->start.rows >= header_.start.rows) {
        return;
      }
      throw Error::refused(
          ENOENT,
          "the stream resumes a transfer whose start this store does not have; send "
          "without --resume");
    }
    if (unfinished && unfinished->start.rows > 0)
      log_info("dropping the unfinished receive of \"{}\"", unfinished->name);
    store_.engine().snapshots.discard_incoming();
  }

  // Returns the time of the snapshot that `tree` is the same as, if there is one.
  std::optional<Timestamp> require_no_own_changes(const SnapshotList& snapshots, SnapshotId tree) {
    if (request_.force) return std::nullopt;
    const Inode root = store_.view(
        [&](MetadataReader& reader) { return TreeView(reader, tree).inode(InodeId::root); });
    const bool is_related =
        parent_ || (header_.lineage != 0 && header_.lineage == stream::lineage_of(root));
    SnapshotId last{};
    SnapshotId newest{};
    for (const auto& [id, info] : snapshots) {
      if (!info.is_received) continue;
      if (last == SnapshotId::live || info.created >= snapshots.at(newest).created) newest = id;
      last = id;
    }
    for (const SnapshotId id : {last, newest, parent_.value_or(SnapshotId::live)}) {
      if (is_related && snapshots.contains(id) && TreeChanges(store_, id, tree).is_empty())
        return snapshots.at(id).created;
    }
    if (!parent_ && root.size == 0) return std::nullopt;
    throw Error::refused(
        ENOTEMPTY,
        fmt::format("the store has {}; --force replaces them",
                    is_related ? "changes of its own"
                               : "files of its own, and the stream is of another store"));
  }

  void take_frames() {
    Intake intake(store_, header_, parent_);
    for (bool goes_on = true; goes_on;) {
      std::optional<stream::Reader::Frame> frame;
      try {
        progress_({"receiving", in_.size_bytes()});
        frame = in_.next();
      } catch (const Error&) {
        fits([&] { intake.commit(); });
        throw;
      }
      goes_on = intake.take(*frame);
    }
    intake.commit();
    in_.expect_end();
    result_.missing_pages = intake.missing_pages();
  }

  bool try_to_install() {
    bool is_installed = false;
    store_.engine().snapshots.with_temporary([&](SnapshotId before) {
      const auto shown = require_no_own_changes(store_.snapshots(), before);
      result_.is_live = !shown || *shown <= header_.created;
      // An orphan is erased by its number, which may be another file's by then.
      const bool has_orphans = store_.view([](MetadataReader& reader) {
        return reader.seek(KeyRange::prefix(Table::orphans)).has_value();
      });
      const TreeChanges undone(store_, parent_, before);
      if (has_orphans || !request_.pause()) return;
      try {
        is_installed = store_.engine().snapshots.replace_tree(
            {before, result_.snapshot, result_.is_live},
            [&] { install_incoming_tree(store_, undone, progress_); });
      } catch (...) {
        request_.resume(std::nullopt);
        throw;
      }
      request_.resume(is_installed && result_.is_live ? std::optional(before) : std::nullopt);
    });
    return is_installed;
  }

  Store& store_;
  stream::Reader in_;
  const ReceiveRequest& request_;
  const ProgressCallback& progress_;
  Header header_;
  TreeId parent_;
  ReceiveResult result_;
};

}  // namespace

ReceiveResult receive(Store& store, const stream::Source& source, const ReceiveRequest& request,
                      const ProgressCallback& progress) {
  return Receiver(store, source, request, progress).run();
}

std::optional<Header> unfinished_receive(Store& store) {
  return store.view([](MetadataReader& reader) -> std::optional<Header> {
    const auto stored = reader.get(incoming::state_key());
    if (!stored) return std::nullopt;
    return Header::decode(history::decode(*stored).value_or(ByteView()));
  });
}

void abort_receive(Store& store) {
  store.engine().snapshots.discard_incoming();
  store.engine().committer.commit();
}

}  // namespace dictfs::store
