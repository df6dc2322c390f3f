#include "store/host/health_record.h"

#include "base/log.h"
#include "base/serial.h"
#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr size_t kFileBytes = 512;

// The numbers of the record, in their stored order.
template <typename Record, typename Visit>
void for_each_number(Record& record, const Visit& visit) {
  for (auto* field : {&record.errors.read, &record.errors.metadata, &record.errors.write,
                      &record.errors.scrub, &record.settled_errors, &record.healed_files,
                      &record.healed_blocks, &record.errors_before_scrub}) {
    visit(*field);
  }
  for (auto* scrub : {&record.last_scrub, &record.unfinished_scrub}) {
    for (auto* field : {&scrub->started, &scrub->finished, &scrub->checked_bytes, &scrub->healed,
                        &scrub->unhealed}) {
      visit(*field);
    }
  }
}

}  // namespace

HealthRecord HealthRecord::decode(ByteView stored) {
  ByteReader file(stored);
  const uint64_t sum = file.fixed(kChecksumBytes);
  const ByteView content = file.sized_bytes();
  ByteReader::require(checksum(content, 0) == sum, "checksum mismatch");
  ByteReader in(content);
  HealthRecord record;
  for_each_number(record, [&](uint64_t& field) { field = in.varint(); });
  record.next_to_scrub = SegmentId{in.varint()};
  record.damaged_segments.resize(in.varint(kMaxDamagedSegments));
  for (SegmentId& id : record.damaged_segments) id = SegmentId{in.varint()};
  return record;
}

Bytes HealthRecord::encode() const {
  Bytes content;
  ByteWriter out(content);
  for_each_number(*this, [&](uint64_t field) { out.varint(field); });
  out.varint(number(next_to_scrub));
  out.varint(damaged_segments.size());
  for (const SegmentId id : damaged_segments) out.varint(number(id));
  Bytes stored;
  ByteWriter(stored).fixed(checksum(content, 0), kChecksumBytes);
  ByteWriter(stored).sized_bytes(content);
  stored.resize(std::max(stored.size(), kFileBytes));
  return stored;
}

HealthRecord read_health_record(Directory& directory) {
  if (directory.size_of(kHealthFile).value_or(0) == 0) return {};
  try {
    return HealthRecord::decode(as_bytes(read_start(directory, kHealthFile)));
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    log_warning("{} is damaged, so the counts of errors start again from 0",
                directory.path_of(kHealthFile));
    return {};
  }
}

void write_health_record(Directory& directory, const HealthRecord& record) {
  try {
    const bool is_new = !directory.size_of(kHealthFile);
    const auto file = directory.open(kHealthFile, OpenMode::overwrite);
    file->write(0, record.encode());
    file->sync();
    if (is_new) directory.sync();
  } catch (const Error& error) {
    log_warning("cannot save the counts of errors: {}", error.what());
  }
}

}  // namespace dictfs::store
