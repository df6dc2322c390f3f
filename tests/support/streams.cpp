#include "tests/support/streams.h"

#include <fmt/core.h>

#include <algorithm>

#include "fs/clone.h"
#include "store/common/checksum.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

namespace stream = store::stream;

std::string describe_file(TestStore& store, const fs::Status& status) {
  store::Inode inode = status.inode;
  inode.stored_bytes = 0;
  // Sizes of any length are allowed, and all but the data is holes.
  uint64_t hash = 0;
  const uint64_t size = inode.is_regular() ? inode.size : 0;
  for (uint64_t offset = 0;
       (offset = store.store().find(status.id, store::Content::data, offset, size)) < size;) {
    Bytes data(store.store().find(status.id, store::Content::hole, offset, size) - offset);
    offset += store.store().read(status.id, offset, data);
    hash = store::hash_bytes(data, hash + offset);
  }
  for (const std::string& name : store.fs().attributes().list(status.id)) {
    hash = store::hash_bytes(store.fs().attributes().get(status.id, name).value_or(Bytes()),
                             store::hash_bytes(as_bytes(name), hash));
  }
  return fmt::format("inode {} content {:x} status {:x}", number(status.id.inode), hash,
                     store::hash_bytes(inode.encode(), 0));
}

void reseal_records(Bytes& frame) {
  try {
    ByteReader in(frame);
    const store::RunId run{in.varint()};
    in.bytes(2);
    in.sized_bytes();
    while (!in.done()) {
      const store::PageRef first(run, in.varint());
      ByteReader record(in.sized_bytes());
      const size_t start = record.bytes(store::kChecksumBytes).data() - frame.data();
      put_fixed(MutableBytes(frame).subspan(start, store::kChecksumBytes),
                store::checksum(record.rest(), first.bits()));
    }
  } catch (const Error&) {
    // The receiver has to refuse the rest.
  }
}

}  // namespace

stream::Source source_of(ByteView& rest) {
  return [&rest](MutableBytes out) {
    const size_t count = std::min(out.size(), rest.size());
    std::ranges::copy(rest.first(count), out.begin());
    rest = rest.subspan(count);
    return count;
  };
}

Bytes send(TestStore& store, const store::SendRequest& request) {
  Bytes stream;
  store::send(
      store.store(), request, [&](ByteView bytes) { ByteWriter(stream).bytes(bytes); },
      ignore_progress);
  return stream;
}

store::ReceiveResult receive(TestStore& store, ByteView stream, bool force) {
  return fs::receive(store.fs(), source_of(stream), {.force = force}, ignore_progress);
}

Description describe(TestStore& store, const std::string& folder) {
  Description description;
  for (std::vector<std::pair<std::string, fs::Status>> waiting = {{"", store.status(folder)}};
       !waiting.empty();) {
    const std::string path = waiting.back().first;
    const fs::Status status = waiting.back().second;
    waiting.pop_back();
    description[path] = describe_file(store, status);
    if (!status.inode.is_directory()) continue;
    store.fs().browser().list(status.id, fs::Browser::kAfterDots, true, [&](const auto& item) {
      waiting.emplace_back(path + "/" + std::string(item.name), *item.status);
      return true;
    });
  }
  return description;
}

Description describe_all(TestStore& store) {
  Description all = describe(store, "/");
  for (const auto& [id, info] : store.store().snapshots()) {
    for (const auto& [path, text] : describe(store, ".snapshots/" + info.name)) {
      all[info.name + ":" + path] = text;
    }
  }
  return all;
}

std::string problems_of(TestStore& store) {
  store.store().flush();
  return to_string(store.store().check());
}

void make_two_snapshots(TestStore& store) {
  fs::Names& names = store.fs().names();
  const Bytes text = samples::json(60 * kKiB, 1);
  const fs::FileId folder{store.create("folder", S_IFDIR | 0750)};
  store.create("folder/inner", S_IFDIR | 0700);
  const fs::FileId file{store.write("folder/text", text)};
  store.write("sparse", samples::random(5000, 2), 3 * store::kChunkBytes);
  store.write("doomed", samples::text(9000, 3));
  names.link(file, fs::kRoot, "link");
  names.create(folder, "symlink", {.mode = S_IFLNK | 0777, .link_target = "../sparse"}, {});
  store.fs().attributes().set(file, "user.note", as_bytes("first"), 0, {});
  store.store().create_snapshot("one");

  Bytes shifted = samples::text(100, 4);
  ByteWriter(shifted).bytes(text);
  store.write("near copy", shifted);
  store.write("folder/text", samples::text(3000, 5), 10'000);
  store.unlink("doomed");
  names.rename(folder, "inner", fs::kRoot, "outer", 0);
  store.fs().attributes().remove(file, "user.note");
  fs::clone(store.fs(), "/sparse", "/outer/clone", ignore_progress);
  store.store().create_snapshot("two");
}

Bytes tamper(ByteView stream, ByteView edits) {
  stream::Reader in(source_of(stream));
  std::vector<std::pair<stream::Kind, Bytes>> frames = {
      {stream::Kind::header, in.header().encode()}};
  while (frames.back().first != stream::Kind::end) {
    const auto frame = in.next();
    frames.emplace_back(frame.kind, copy_of(frame.content));
  }
  for (ByteReader edit(edits.first(std::min<size_t>(edits.size(), 320))); edit.remaining() >= 5;) {
    const auto frame = frames.begin() + static_cast<long>(edit.byte() % frames.size());
    Bytes& content = frame->second;
    if (content.empty()) content.push_back(0);
    const auto place = content.begin() + static_cast<long>(edit.fixed(2) % content.size());
    const uint8_t how = edit.byte() % 16;
    const uint8_t value = edit.byte();
    if (how < 5) *place = value;
    if (how >= 5 && how < 12) *place += value % 5 - 2;
    if (how == 12) content.insert(place, value);
    if (how == 13) content.erase(place);
    if (how == 14 && frames.size() > 1) frames.erase(frame);
    if (how == 15) frames.insert(frame, std::pair(*frame));
  }
  Bytes result;
  stream::Writer out([&](ByteView bytes) { ByteWriter(result).bytes(bytes); });
  for (auto& [kind, content] : frames) {
    if (kind == stream::Kind::run) reseal_records(content);
    out.write(kind, content);
  }
  out.flush();
  return result;
}

}  // namespace dictfs::test
