#include "store/remote/bucket_scrub.h"

#include "store/remote/keys.h"

namespace dictfs::store::remote {
namespace {

void note_damage(std::vector<std::string>& faults, FunctionRef<void()> get) {
  try {
    get();
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    faults.emplace_back(error.what());
  }
}

std::vector<std::string> find_faults(Vault& vault, const Objects& objects) {
  std::vector<std::string> faults;
  for (const Object& object : objects) note_damage(faults, [&] { vault.get(object); });
  return faults;
}

}  // namespace

// What has been replaced meanwhile may have been collected, so these two look again before they
// complain.

std::vector<std::string> BucketScrub::segment_faults(SegmentId id) {
  const auto parts = [&] {
    return replicator_.segments().stored(id).value_or(StoredSegment()).parts;
  };
  for (;;) {
    const Objects checked = parts();
    std::vector<std::string> faults = find_faults(replicator_.vault(), checked);
    if (faults.empty() || parts() == checked) return faults;
  }
}

std::vector<std::string> BucketScrub::metadata_faults() {
  for (;;) {
    const std::pair<uint64_t, Manifest> newest = replicator_.newest();
    std::vector<std::string> faults = find_faults(replicator_.vault(), newest.second.objects());
    if (newest.first > 0)
      note_damage(faults, [&] { get_manifest(replicator_.vault(), newest.first); });
    if (faults.empty() || replicator_.newest().first == newest.first) return faults;
  }
}

bool BucketScrub::begin_segment(SegmentId id) {
  TieredSegments& segments = replicator_.segments();
  const bool is_lost = segments.is_far({id}) && !segments.settings().lacks_segments;
  const bool is_fetched = is_lost && may_heal_ && segments.fetch(id);
  if (is_lost) {
    note_(is_fetched, to_string(SegmentName{id}) + " is missing from the folder" +
                          (is_fetched ? ", and the bucket has it" : ""));
  }
  is_far_ = segments.is_far({id});
  return !is_far_ || verifies_ || is_lost;
}

bool BucketScrub::restore_segment(SegmentId id) {
  if (is_far_ || !may_heal_ || !replicator_.segments().fetch(id)) return false;
  note_(true, to_string(SegmentName{id}) + " is damaged beyond its parity, and the bucket has it");
  return true;
}

void BucketScrub::end_segment(SegmentId id, bool is_whole, std::string& fault) {
  if (is_far_ ? fault.empty() : !verifies_) return;
  has_mended_ = has_mended_ || is_far_;
  for (std::string& found : segment_faults(id)) {
    if (is_far_) {
      fault += ": " + found;
    } else if (is_whole && may_heal_ && !replicator_.segments().is_far({id})) {
      replicator_.segments().note_suspect(id);
      to_heal_.push_back(std::move(found));
    } else {
      note_(false, std::move(found));
    }
  }
}

void BucketScrub::finish(const ProgressCallback& progress) {
  if (!verifies_) return;
  if (const auto fault = find_key_fault(replicator_.vault().bucket()))
    note_(false, *fault + "; run \"dictfs remote attach\" again on the writer");
  const std::vector<std::string> faults = metadata_faults();
  to_heal_.insert(to_heal_.end(), faults.begin(), faults.end());
  if (may_heal_ && !faults.empty()) replicator_.distrust_metadata();
  if (may_heal_ && (has_mended_ || !to_heal_.empty())) replicator_.sync(progress);
  for (std::string& text : to_heal_) note_(may_heal_, std::move(text));
}

}  // namespace dictfs::store::remote
