#include "store/remote/remote_file.h"

#include <algorithm>
#include <cerrno>

#include "store/common/checksum.h"
#include "store/host/format_file.h"

namespace dictfs::store::remote {
namespace {

constexpr const char* kNextRemoteFile = "remote.next";
constexpr uint64_t kFileVersion = 1;
constexpr size_t kHashBytes = 8;

void write_settings(ByteWriter& out, const Settings& settings) {
  const Server& server = settings.server;
  for (const std::string& text : {settings.address.url(), server.endpoint, server.region,
                                  server.addressing, server.ca_bundle})
    out.sized_bytes(as_bytes(text));
  out.bytes(settings.master_key);
  for (const uint64_t value :
       {settings.local_bytes, settings.max_lag_seconds, settings.grace_seconds})
    out.varint(value);
  out.byte(settings.lacks_segments ? 1 : 0);
}

Settings read_settings(ByteReader& in) {
  const auto text = [&] { return std::string(as_text(in.sized_bytes())); };
  Settings settings{Address::parse(text()), {text(), text(), text(), text()}};
  copy_bytes(in.bytes(sizeof(Secret)), settings.master_key.data());
  for (uint64_t* value :
       {&settings.local_bytes, &settings.max_lag_seconds, &settings.grace_seconds})
    *value = in.varint();
  settings.lacks_segments = in.byte() != 0;
  return settings;
}

void write_ledger(ByteWriter& out, const Ledger& ledger) {
  out.varint(number(ledger.role));
  out.varint(ledger.number);
  out.sized_bytes(ledger.manifest.encode());
  out.varint(ledger.generation);
  out.varint(ledger.attempts.size());
  for (const ObjectId& id : ledger.attempts) out.bytes(id);
  out.bytes(ledger.log_uuid.bytes);
  out.varint(ledger.log.size());
  for (const LogPart& part : ledger.log) {
    out.bytes(part.object.id);
    for (const uint64_t value :
         {part.object.bytes, number(part.end.segment), part.end.offset, part.next_frame})
      out.varint(value);
  }
  out.varint(ledger.indexes.size());
  for (const auto& [place, index] : ledger.indexes) {
    out.bytes(index.object.id);
    for (const uint64_t value : {index.object.bytes, index.hash, place}) out.varint(value);
  }
}

Ledger read_ledger(ByteReader& in) {
  Ledger ledger{static_cast<Role>(in.varint(number(Role::switching_reader))), in.varint(),
                Manifest::decode(in.sized_bytes()), in.varint()};
  for (uint64_t count = in.varint(); count > 0; --count)
    ledger.attempts.push_back(read_object_id(in));
  ledger.log_uuid = {read_object_id(in)};
  for (uint64_t count = in.varint(); count > 0; --count)
    ledger.log.push_back(
        {{read_object_id(in), in.varint()}, {SegmentId{in.varint()}, in.varint()}, in.varint()});
  for (uint64_t count = in.varint(); count > 0; --count) {
    const Index index{{read_object_id(in), in.varint()}, in.varint()};
    ledger.indexes[in.varint()] = index;
  }
  return ledger;
}

RemoteFile decode(ByteView body) {
  ByteReader in(body);
  if (in.varint() != kFileVersion)
    throw Error::refused(ENOTSUP,
                         "a newer dictfs has attached the store to its bucket; upgrade dictfs");
  RemoteFile file{read_settings(in), read_ledger(in)};
  for (uint64_t count = in.varint(); count > 0; --count) {
    const SegmentId id{in.varint()};
    const uint8_t flags = in.byte();
    file.catalog[id] = {read_objects(in), (flags & 1) != 0, (flags & 2) != 0, (flags & 4) != 0};
  }
  return file;
}

Error lost(Directory& directory, const std::string& how) {
  return Error::refused(ENOKEY,
                        directory.path_of(kRemoteFile) + " is " + how +
                            ", so the store's bucket is unknown; put the file back, or make "
                            "a new folder with \"dictfs remote open\"");
}

bool has_remote_feature(Directory& directory) {
  try {
    return std::ranges::count(read_format(directory).features, kRemoteFeature) > 0;
  } catch (const Error&) {
    return false;  // Whoever opens the store tells of that.
  }
}

}  // namespace

std::optional<RemoteFile> RemoteFile::load(Directory& directory) {
  const auto size = directory.size_of(kRemoteFile);
  if (!size && has_remote_feature(directory)) throw lost(directory, "missing");
  if (!size) return std::nullopt;
  Bytes bytes(*size);
  directory.open(kRemoteFile, OpenMode::read)->read(0, bytes);
  const size_t half = bytes.size() / 2;
  for (const ByteView copy : {ByteView(bytes).first(half), ByteView(bytes).last(half)}) {
    if (half < kHashBytes) break;
    const ByteView body = copy.subspan(kHashBytes);
    if (ByteReader(copy).fixed(kHashBytes) == hash_bytes(body, 0)) return decode(body);
  }
  throw lost(directory, "damaged");
}

void RemoteFile::save(Directory& directory) const {
  Bytes bytes(kHashBytes);
  ByteWriter out(bytes);
  out.varint(kFileVersion);
  write_settings(out, settings);
  write_ledger(out, ledger);
  out.varint(catalog.size());
  for (const auto& [id, stored] : catalog) {
    out.varint(number(id));
    out.byte((stored.is_whole ? 1 : 0) | (stored.is_published ? 2 : 0) |
             (stored.is_suspect ? 4 : 0));
    write_objects(out, stored.parts);
  }
  // In whole blocks, so that one bad block cannot touch both copies.
  bytes.resize(divide_up(bytes.size(), kPageBytes) * kPageBytes);
  put_fixed(MutableBytes(bytes).first(kHashBytes),
            hash_bytes(ByteView(bytes).subspan(kHashBytes), 0));
  const auto file = directory.open(kNextRemoteFile, OpenMode::write);
  file->truncate(0);
  file->write(0, bytes);
  file->write(bytes.size(), bytes);
  file->sync();
  directory.rename(kNextRemoteFile, kRemoteFile);
  directory.sync();
}

}  // namespace dictfs::store::remote
