#include "store/remote/replicator.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/log.h"
#include "base/text.h"
#include "store/host/layout.h"
#include "store/remote/collector.h"

namespace dictfs::store::remote {
namespace {

using namespace std::chrono_literals;
using std::chrono::seconds;

constexpr auto kTick = 100ms;
constexpr auto kRetryPause = 2s;
constexpr auto kLeastTimeToClose = 30s;
constexpr size_t kUploadThreads = 3;
// More buffered pages than these are compressed before a cut, or they would be uploaded twice.
constexpr size_t kMaxPagesInCut = 256;
// A writer that waits for room gives up after this many time-outs without any progress.
constexpr int kPatiencesForRoom = 4;

uint64_t minus(uint64_t value, uint64_t less) {
  return value - std::min(value, less);
}

}  // namespace

Replicator::Replicator(const UpkeepParts& parts, Directory& directory, TieredSegments& segments)
    : parts_(parts),
      directory_(directory),
      segments_(segments),
      settings_(segments.settings()),
      vault_(settings_.address, settings_.server, settings_.master_key),
      uploader_(segments, vault_, parts.metadata.store_id()),
      ledger_(segments.ledger_at_start()),
      chain_(vault_, ledger_,
             [this] {
               ledger_mutex_.assume_held();
               save();
             }),
      workers_(parts.health.writable() ? kUploadThreads : 0),
      publisher_({parts, directory, segments, vault_, uploader_, workers_, ledger_, chain_}) {
  const auto length_of = [&](SegmentId id) -> std::optional<uint64_t> {
    const auto info = MetadataReader(parts.metadata).find<SegmentInfo>(SegmentInfo::key(id));
    return info ? std::optional(info->length_bytes) : std::nullopt;
  };
  const SegmentId sealed_below = MetadataReader(parts.metadata).superblock().sealed_below;
  const Lock ledger_lock(ledger_mutex_);
  // Saved at once, as a segment's number may now be used again.
  if (segments.reconcile(length_of, sealed_below) && parts.health.writable()) save();
  note_outcome(ledger_.role == Role::replaced ? std::optional(replaced_error(settings_.address))
                                              : std::nullopt);
  segments.on_await_room = [this] { await_room(true); };

  const bool is_level = has_last_commit() && !parts.committer.has_pending() &&
                        ledger_.manifest.grace_seconds == settings_.grace_seconds;
  const Lock lock(mutex_);
  attempted_at_ = {};
  if (is_level || ledger_.role == Role::reader) {
    published_count_ = change_count_of(parts);
  } else {
    const auto now = static_cast<uint64_t>(Timestamp::now().seconds);
    behind_since_ = Clock::now() - seconds(minus(now, ledger_.manifest.taken_at));
  }
}

Replicator::~Replicator() {
  vault_.bucket().give_up_at(Clock::now());
  is_running_ = false;
  watch_timer_.reset();
  publish_timer_.reset();
  workers_.join();
  segments_.on_await_room = nullptr;
}

// Only while no timer runs.
bool Replicator::has_last_commit() const {
  return ledger_.generation == parts_.metadata.database().stamp().generation;
}

void Replicator::start() {
  is_running_ = true;
  publish_timer_.emplace(kTick, [this] { publish_if_due(); });
  watch_timer_.emplace(kTick, [this] { watch(); });
  publish_timer_->wake();
}

void Replicator::stop() {
  vault_.bucket().give_up_at(
      Clock::now() + std::max<seconds>(seconds(settings_.max_lag_seconds), kLeastTimeToClose));
  is_running_ = false;
  watch_timer_.reset();
  publish_timer_.reset();
}

void Replicator::finish() {
  Lock lock(mutex_);
  const bool is_level = published_count_ == change_count_of(parts_) && has_last_commit() &&
                        !segments_.take_suspicion();
  // Unmounting is not to wait for a second time-out straight after the first.
  const bool is_in_vain = failure_ && Clock::now() < attempted_at_ + kRetryPause / 4;
  lock.unlock();
  if (!is_level && !is_in_vain) attempt(true);
  evict_to_budget();
  const Lock ledger_lock(ledger_mutex_);
  lock.lock();
  if (is_level || !failure_ || is_replaced_) return;
  log_warning(
      "the latest changes are safe in the folder, and not in the bucket; run \"dictfs remote "
      "sync\"");
  lock.unlock();
  fits([this] {
    ledger_mutex_.assume_held();
    save();
  });  // With the segments that did get there.
}

void Replicator::require_writer() const {
  if (is_replaced_) throw replaced_error(settings_.address);
}

uint64_t Replicator::local_bytes() const {
  return minus(parts_.metadata.segment_bytes(), segments_.evicted_bytes());
}

// What the data segments may take. The rest of the folder, and parity, have their share first.
uint64_t Replicator::budget_bytes() const {
  const uint64_t left = minus(settings_.local_bytes - settings_.local_bytes / 16, overhead_bytes_);
  return std::max(left, settings_.local_bytes / 4);
}

// The last segments cannot leave until more is written, so they never count as too much.
bool Replicator::is_over_budget() const {
  const uint64_t local = local_bytes();
  return settings_.local_bytes > 0 && local > parts_.segments.segment_bytes &&
         local + parts_.buffer.page_count() * kPageBytes > budget_bytes();
}

bool Replicator::evict_one() {
  return standing_ == Standing::held && segments_.evict_one();
}

void Replicator::evict_to_budget() {
  while (settings_.local_bytes > 0 && local_bytes() > budget_bytes() && evict_one()) {
  }
}

void Replicator::admit_write() {
  require_writer();
  if (is_cutting_) {
    Lock lock(mutex_);
    while (is_cutting_) lock.wait(changed_);
  }
  // The journal keeps room for all buffered pages, so those must not crowd the segments out.
  const auto is_few = [this] {
    return settings_.local_bytes == 0 ||
           parts_.buffer.page_count() * kPageBytes <= settings_.local_bytes / 5;
  };
  if (!is_few()) fits([&] { parts_.flusher.wait_until(is_few); });
  await_room(false);
}

void Replicator::await_room(bool holds_up_sealing) {
  if (!is_over_budget()) return;
  ++room_waiters_;
  const std::shared_ptr<void> leaving(nullptr, [this](void*) { --room_waiters_; });
  std::optional<uint64_t> uploaded;
  Clock::time_point deadline;
  while (is_over_budget()) {
    if (evict_one()) continue;
    if (holds_up_sealing && !is_pressed()) return;
    require_writer();
    parts_.health.require_writable();
    if (!is_running_) throw Error::refused(ECANCELED, "the store is closing");
    // An upload may take any time on a slow link. One that stalls ends by itself, as a failure.
    if (std::exchange(uploaded, uploader_.uploaded_bytes()) != uploader_.uploaded_bytes() ||
        !uploader_.under_way().empty())
      deadline = Clock::now() + kPatiencesForRoom * vault_.bucket().patience();
    Lock lock(mutex_);
    if (Clock::now() > (failure_ ? failing_since_ + vault_.bucket().patience() : deadline)) {
      const std::string text =
          fmt::format("the local size of {} is used up, and the bucket takes nothing",
                      format_size(settings_.local_bytes));
      if (!std::exchange(has_refused_, true)) log_error("writes are refused: {}", text);
      throw Error::refused(ENOSPC, text);
    }
    lock.wait(changed_, Clock::now() + kTick / 4);
  }
}

void Replicator::watch() {
  if (!is_running_) return;
  {
    const Lock lock(mutex_);
    if (!behind_since_ && published_count_ != change_count_of(parts_)) behind_since_ = Clock::now();
  }
  try {
    upload_sealed();
    if (settings_.local_bytes == 0) return;
    overhead_bytes_ = directory_.size_of(kDatabaseFile).value_or(0) +
                      directory_.size_of(kJournalFile).value_or(0) + parts_.committer.log_bytes();
    evict_to_budget();
  } catch (const Error&) {
    may_upload_ = false;  // Publishing meets the same fault, and reports it.
  }
}

// Ahead of the next manifest, which uploads whatever fails here.
void Replicator::upload_sealed() {
  while (is_running_ && may_upload_ && uploads_ < kUploadThreads) {
    SegmentId id = next_upload_;
    {
      MetadataReader reader(parts_.metadata);
      const auto row = reader.seek(KeyRange::prefix(Table::segments).from(SegmentInfo::key(id)));
      if (!row) return;
      id = SegmentId{row->key.parts[0]};
      if (id >= reader.superblock().sealed_below) return;
    }
    next_upload_ = advance(id);
    if (const auto known = segments_.stored(id); known && known->is_whole) continue;
    ++uploads_;
    workers_.post([this, id] {
      try {
        const std::shared_ptr<void> ending(nullptr, [this](void*) { --uploads_; });
        uploader_.upload(id, std::nullopt);
      } catch (const std::exception&) {
        may_upload_ = false;
      }
    });
  }
}

// Whether a manifest would let segments go that are in the way, or soon will be.
bool Replicator::is_pressed() const {
  if (settings_.local_bytes == 0 ||
      MetadataReader(parts_.metadata).superblock().sealed_below <= published_below_)
    return false;
  return room_waiters_ > 0 ||
         minus(parts_.metadata.segment_bytes(), segments_.published_bytes()) > budget_bytes() / 3;
}

void Replicator::publish_if_due() {
  if (!is_running_ || is_replaced_ || !parts_.health.writable()) return;
  const bool needs_room = is_pressed();
  const auto now = Clock::now();
  // Half of the lag is for gathering changes, and half for uploading them.
  const auto period = std::chrono::milliseconds(seconds(settings_.max_lag_seconds)) / 2;
  Lock lock(mutex_);
  const bool is_asked = syncs_asked_ > syncs_tried_;
  if (failure_ && !is_asked && now < attempted_at_ + kRetryPause) return;
  const bool publishes = is_asked || needs_room ||
                         (behind_since_ && now >= *behind_since_ + period) ||
                         segments_.take_suspicion() || failure_;
  // Otherwise it only looks for a new writer, and for garbage.
  const bool looks = attempted_at_ == Clock::time_point() || now >= attempted_at_ + period;
  lock.unlock();
  if (publishes || looks) attempt(publishes);
}

void Replicator::attempt(bool publishes) {
  const Lock ledger_lock(ledger_mutex_);
  Lock lock(mutex_);
  const uint64_t asked = publishes ? syncs_asked_ : syncs_tried_;
  if (asked > syncs_tried_) next_collection_ = {};
  lock.unlock();
  std::optional<Error> failure;
  try {
    chain_.confirm();
    standing_ = Standing::held;
    may_upload_ = true;
    if (publishes) publish();
  } catch (const Error& error) {
    failure = error;
  } catch (const std::bad_alloc&) {
    failure = Error::refused(ENOMEM);
  }
  if (!failure && is_running_ && Clock::now() >= next_collection_) collect();
  if (ledger_.role != Role::writer || (failure && failure->code() == ENXIO)) {
    standing_ = Standing::lost;
  } else if (standing_ == Standing::unasked) {
    standing_ = Standing::held;
  }
  note_outcome(failure);
  lock.lock();
  syncs_tried_ = asked;
  if (!failure && publishes) syncs_done_ = asked;
  changed_.notify_all();
}

void Replicator::publish() {
  const auto drain = [&] {
    if (parts_.buffer.page_count() > kMaxPagesInCut) fits([&] { parts_.flusher.drain(); });
  };
  drain();
  std::shared_ptr<void> cutting(nullptr, [this](void*) {
    const Lock lock(mutex_);
    is_cutting_ = false;
    changed_.notify_all();
  });
  is_cutting_ = parts_.buffer.page_count() > kMaxPagesInCut;
  drain();
  const auto cut_at = Clock::now();
  const Publisher::Cut cut = publisher_.cut();
  cutting.reset();
  publisher_.publish(cut);
  save();
  published_below_ = cut.superblock.sealed_below;
  const Lock lock(mutex_);
  published_count_ = cut.change_count;
  behind_since_ =
      cut.change_count == change_count_of(parts_) ? std::nullopt : std::optional(cut_at);
}

void Replicator::collect() {
  const auto add_needed = [this](std::set<ObjectId>& needed) {
    // In the order in which an object passes from one to the next.
    for (const ObjectId& id : uploader_.under_way()) needed.insert(id);
    for (const auto& [segment, stored] : segments_.catalog()) {
      for (const Object& part : stored.parts) needed.insert(part.id);
    }
    for (const LogPart& part : ledger_.log) needed.insert(part.object.id);
    for (const auto& [place, index] : ledger_.indexes) needed.insert(index.object.id);
  };
  next_collection_ = Clock::now() + seconds(settings_.grace_seconds / 4 + 1);
  try {
    const uint64_t number = ledger_.number;
    if (!collect_garbage(vault_, chain_, ledger_, settings_.grace_seconds, workers_, add_needed))
      next_collection_ = {};
    if (number != ledger_.number) save();
  } catch (const std::exception& error) {
    if (is_running_) log_warning("cannot remove garbage from the bucket now: {}", error.what());
  }
}

void Replicator::save() {
  const RemoteFile file{settings_, ledger_, segments_.catalog()};
  // On a full disk, this is what lets segments be evicted.
  parts_.segments.reserve.spend_on(Purpose::recovery, [&] { file.save(directory_); });
}

void Replicator::note_outcome(const std::optional<Error>& failure) {
  is_replaced_ = ledger_.role == Role::replaced;
  if (failure) may_upload_ = false;
  const Lock lock(mutex_);
  if (failure && parts_.health.writable() && (!failure_ || failure_->code() != failure->code()))
    log_error("cannot upload to {}: {}", settings_.address.url(), failure->what());
  if (!failure && failure_) log_info("uploading to {} again", settings_.address.url());
  if (!failure_) failing_since_ = Clock::now();
  if (!failure) has_refused_ = false;
  failure_ = is_replaced_ ? replaced_error(settings_.address) : failure;
  attempted_at_ = Clock::now();
  status_.manifest = ledger_.number;
  status_.state_time = ledger_.manifest.log.empty() ? 0 : ledger_.manifest.taken_at;
  status_.role = is_replaced_ ? "replaced" : ledger_.role == Role::writer ? "writer" : "reader";
}

void Replicator::sync(const ProgressCallback& progress) {
  parts_.health.require_writable();
  require_writer();
  fits([&] { parts_.flusher.drain(); });
  const uint64_t before = uploader_.uploaded_bytes();
  const uint64_t total = status().pending_bytes;
  Lock lock(mutex_);
  const uint64_t ticket = ++syncs_asked_;
  if (publish_timer_) publish_timer_->wake();
  while (syncs_tried_ < ticket) {
    lock.wait(changed_, Clock::now() + kTick);
    lock.unlock();
    require_writer();
    parts_.health.require_writable();
    progress({"uploading", std::min(total, uploader_.uploaded_bytes() - before), total});
    if (!is_running_) attempt(true);
    lock.lock();
  }
  if (syncs_done_ < ticket) throw Error(failure_.value_or(Error::refused(EAGAIN)));
}

Status Replicator::status() {
  uint64_t uploaded = 0;
  const SegmentId sealed_below = MetadataReader(parts_.metadata).superblock().sealed_below;
  for (SegmentId id = sealed_below; id <= parts_.log.head().segment; id = advance(id))
    uploaded += total_bytes(segments_.stored(id).value_or(StoredSegment()).parts);
  const Lock lock(mutex_);
  Status status = status_;
  status.url = settings_.address.url();
  status.is_behind =
      behind_since_ || (parts_.health.writable() && published_count_ != change_count_of(parts_));
  if (behind_since_)
    status.lag_seconds = std::chrono::duration_cast<seconds>(Clock::now() - *behind_since_).count();
  status.max_lag_seconds = settings_.max_lag_seconds;
  status.grace_seconds = settings_.grace_seconds;
  status.local_limit_bytes = settings_.local_bytes;
  status.local_bytes = local_bytes();
  status.evicted_bytes = segments_.evicted_bytes();
  if (status.is_behind)
    status.pending_bytes =
        minus(parts_.metadata.segment_bytes(), segments_.published_bytes() + uploaded);
  if (failure_) status.error = failure_->what();
  return status;
}

std::pair<uint64_t, Manifest> Replicator::newest() {
  const Lock ledger_lock(ledger_mutex_);
  return {ledger_.number, ledger_.manifest};
}

void Replicator::distrust_metadata() {
  const Lock ledger_lock(ledger_mutex_);
  ledger_.log.clear();
  ledger_.indexes.clear();
  ledger_.generation = 0;
}

}  // namespace dictfs::store::remote
