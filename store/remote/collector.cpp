#include "store/remote/collector.h"

#include <algorithm>

#include "store/remote/keys.h"

namespace dictfs::store::remote {
namespace {

// No manifest is made meanwhile, so this bounds the lag that collecting adds.
constexpr size_t kMaxDeletions = 1000;

void add_named(Vault& vault, std::span<const Numbered> manifests, WorkerPool& workers,
               std::set<ObjectId>& needed) {
  Mutex mutex;
  const auto is_new = [&](const Object& object) {
    const Lock lock(mutex);
    return needed.insert(object.id).second;
  };
  workers.for_each(manifests.size(), [&](size_t i) {
    const Manifest manifest = get_manifest(vault, manifests[i].number);
    SegmentParts segments;
    for (const Object& index : manifest.indexes) {
      if (is_new(index)) decode_index(vault.get(index), segments);
    }
    std::ranges::for_each(manifest.objects(), is_new);
    for (const auto& [id, parts] : segments) std::ranges::for_each(parts, is_new);
  });
}

bool is_object_name(std::string_view name) {
  const std::string_view folder = kObjectsFolder;
  return name.size() == folder.size() + 2 * sizeof(ObjectId) &&
         name.find_first_not_of("0123456789abcdef", folder.size()) == std::string_view::npos;
}

}  // namespace

bool collect_garbage(Vault& vault, Chain& chain, const Ledger& ledger, uint64_t grace_seconds,
                     WorkerPool& workers,
                     const std::function<void(std::set<ObjectId>&)>& add_needed) {
  Bucket& bucket = vault.bucket();
  std::vector<Numbered> manifests = list_numbered(bucket, kManifestsFolder);
  if (manifests.empty() || manifests.back().number != ledger.number) return true;
  size_t expired = manifests.size() - 1;
  while (expired > 0 && static_cast<uint64_t>(manifests[expired].age_seconds) < grace_seconds)
    --expired;
  if (expired == 0) return true;

  const std::vector<Bucket::Listed> present = bucket.list(kObjectsFolder);
  std::set<ObjectId> needed;
  add_named(vault, std::span(manifests).subspan(expired), workers, needed);
  add_needed(needed);
  std::set<std::string> needed_names;
  for (const ObjectId& id : needed) needed_names.insert(Object{id}.name());
  std::vector<std::string> doomed;
  for (const Bucket::Listed& one : present) {
    if (is_object_name(one.name) && !needed_names.contains(one.name)) doomed.push_back(one.name);
  }
  // Some of them may be the uploads of a rival, such as a copy of this folder. After one more
  // manifest of ours, it can never publish those.
  if (!doomed.empty()) chain.append(Manifest(ledger.manifest));
  // The manifests go last, as it is they that make the next call look for objects.
  for (size_t i = 0; i < expired && doomed.size() <= kMaxDeletions; ++i)
    doomed.push_back(numbered_name(kManifestsFolder, manifests[i].number));
  workers.for_each(std::min(doomed.size(), kMaxDeletions),
                   [&](size_t i) { bucket.remove(doomed[i]); });
  return doomed.size() <= kMaxDeletions;
}

}  // namespace dictfs::store::remote
