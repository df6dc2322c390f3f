#include "store/remote/tier.h"

#include <algorithm>
#include <cerrno>

#include "store/host/format_file.h"
#include "store/remote/replicator.h"

namespace dictfs::store::remote {

std::unique_ptr<SegmentStore> open_segments(Directory& directory, Reserve& reserve, bool writes) {
  auto folder = open_segment_folder(directory, reserve);
  std::optional<RemoteFile> file = RemoteFile::load(directory);
  if (!file) return folder;
  const Role role = file->ledger.role;
  if (role == Role::switching_reader)
    throw Error::refused(EAGAIN,
                         "fetching a newer state was cut off; mount the store to finish that");
  if (writes && role == Role::replaced) throw replaced_error(file->settings.address);
  if (writes && role == Role::reader)
    throw Error::refused(EROFS, "the store is a read-only view of " + file->settings.address.url());
  return std::make_unique<TieredSegments>(directory, std::move(folder), std::move(*file));
}

uint64_t fit_segment_bytes(SegmentStore& segments, uint64_t bytes) {
  constexpr uint64_t kLeastSegments = 16;
  const auto* tiered = dynamic_cast<TieredSegments*>(&segments);
  if (tiered == nullptr || tiered->settings().local_bytes == 0) return bytes;
  return std::min(bytes, std::max<uint64_t>(tiered->settings().local_bytes / kLeastSegments, kMiB));
}

std::shared_ptr<Replicator> make_replicator(const UpkeepParts& parts, Directory& directory) {
  auto* tiered = dynamic_cast<TieredSegments*>(&parts.segments.segments);
  return tiered != nullptr ? std::make_shared<Replicator>(parts, directory, *tiered) : nullptr;
}

}  // namespace dictfs::store::remote
