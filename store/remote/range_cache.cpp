#include "store/remote/range_cache.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"

namespace dictfs::store::remote {
namespace {

constexpr size_t kThreads = 8;
constexpr size_t kMaxUsedUp = 32;
constexpr uint64_t kBlockPieces = RangeCache::kBlockBytes / kPieceBytes;
constexpr std::chrono::seconds kOutageLasts{2};
// Long enough for parity to be tried without a request for each block.
constexpr std::chrono::seconds kDamageLasts{5};

}  // namespace

struct RangeCache::Fetch {
  enum class State { queued, running, done };

  Object object;
  uint64_t first = 0;
  uint64_t end = 0;
  std::atomic<State> state = State::queued;
  std::atomic<uint64_t> read_bytes = 0;
  // These are set before it is done.
  Vault::Pieces pieces;
  std::optional<Error> failure;
  Clock::time_point expiry = Clock::time_point::max();

  uint64_t size_bytes() const { return (end - first) * kPieceBytes; }
  bool has_expired() const { return state == State::done && Clock::now() >= expiry; }
};

RangeCache::RangeCache(Vault& vault, std::function<void()> explain_absence)
    : vault_(vault), explain_absence_(std::move(explain_absence)), workers_(kThreads) {}

RangeCache::~RangeCache() {
  vault_.bucket().give_up_at(Clock::now());
  workers_.join();
}

// What has been read goes first: the oldest may be what a stream is about to come back to.
void RangeCache::evict_one() {
  auto victim = std::ranges::find_if(
      arrivals_, [](const auto& fetch) { return fetch->read_bytes >= fetch->size_bytes(); });
  const bool is_used_up = victim != arrivals_.end();
  if (!is_used_up) victim = arrivals_.begin();
  if (is_used_up) used_up_.push_back({(*victim)->object.id, (*victim)->first, (*victim)->end});
  if (used_up_.size() > kMaxUsedUp) used_up_.pop_front();
  const auto entry = fetches_.find({(*victim)->object.id, (*victim)->end - 1});
  if (entry != fetches_.end() && entry->second == *victim) fetches_.erase(entry);
  held_bytes_ -= (*victim)->size_bytes();
  arrivals_.erase(victim);
}

std::shared_ptr<RangeCache::Fetch> RangeCache::add(const Object& object, uint64_t first,
                                                   uint64_t end) {
  auto fetch = std::make_shared<Fetch>();
  fetch->object = object;
  fetch->first = first;
  fetch->end = end;
  fetches_[{object.id, end - 1}] = fetch;
  arrivals_.push_back(fetch);
  held_bytes_ += fetch->size_bytes();
  while (held_bytes_ > kCapacityBytes) evict_one();
  return fetch;
}

std::pair<RangeCache::Fetches, RangeCache::Fetches> RangeCache::cover(const Object& object,
                                                                      uint64_t offset,
                                                                      uint64_t length, Need need) {
  Fetches all;
  Fetches added;
  const uint64_t end = divide_up(offset + length, kPieceBytes);
  const Lock lock(mutex_);
  for (uint64_t piece = offset / kPieceBytes; piece < end;) {
    const auto next = fetches_.lower_bound({object.id, piece});
    const bool has_next = next != fetches_.end() && next->first.first == object.id;
    if (has_next && next->second->has_expired()) {
      fetches_.erase(next);
      continue;
    }
    if (has_next && next->second->first <= piece) {
      all.push_back(next->second);
    } else {
      const auto used = std::ranges::find_if(used_up_, [&](const Range& range) {
        return range.object == object.id && range.first <= piece && piece < range.end;
      });
      if (used != used_up_.end() && need == Need::later) {
        piece = used->end;
        continue;
      }
      // Somebody is reading it all again.
      if (used != used_up_.end()) used_up_.clear();
      const uint64_t block_end = (piece / kBlockPieces + 1) * kBlockPieces;
      all.push_back(
          add(object, piece, std::min({end, block_end, has_next ? next->second->first : end})));
      added.push_back(all.back());
    }
    piece = all.back()->end;
  }
  return {all, added};
}

void RangeCache::get(Fetch& fetch) {
  {
    const Lock lock(mutex_);
    if (outage_ && Clock::now() < outage_end_) throw Error(*outage_);
  }
  try {
    fetch.pieces = vault_.get_pieces(fetch.object, fetch.first, fetch.end - fetch.first);
    if (fetch.pieces.is_missing) explain_absence_();
  } catch (const Error& error) {
    const Lock lock(mutex_);
    const bool is_news = !outage_ || std::string_view(outage_->what()) != error.what();
    if (is_news && error.code() != ECANCELED)
      log_error("cannot read from the bucket: {}", error.what());
    outage_ = error;
    if (error.code() == EHOSTUNREACH) outage_end_ = Clock::now() + kOutageLasts;
    throw;
  }
  const std::vector<bool>& is_sound = fetch.pieces.is_sound;
  if (std::count(is_sound.begin(), is_sound.end(), false) > 0)
    fetch.expiry = Clock::now() + kDamageLasts;
}

// Does nothing if somebody has begun.
void RangeCache::run(Fetch& fetch) {
  Fetch::State expected = Fetch::State::queued;
  if (!fetch.state.compare_exchange_strong(expected, Fetch::State::running)) return;
  try {
    get(fetch);
  } catch (const Error& error) {
    fetch.failure = error;
  } catch (const std::bad_alloc&) {
    fetch.failure = Error::refused(ENOMEM);
  }
  if (fetch.failure) fetch.expiry = Clock::now();
  fetch.state = Fetch::State::done;
  fetch.state.notify_all();
}

void RangeCache::post(const std::shared_ptr<Fetch>& fetch) {
  workers_.post([this, weak = std::weak_ptr(fetch)] {
    if (const auto wanted = weak.lock()) run(*wanted);
  });
}

void RangeCache::prefetch(const Object& object, uint64_t offset, uint64_t length) {
  const auto [all, added] = cover(object, offset, length, Need::later);
  for (const auto& fetch : added) post(fetch);
}

void RangeCache::drop(const Object& object) {
  const Lock lock(mutex_);
  fetches_.erase(fetches_.lower_bound({object.id, 0}),
                 fetches_.upper_bound({object.id, UINT64_MAX}));
}

void RangeCache::read(const Object& object, uint64_t offset, MutableBytes out) {
  const auto [all, added] = cover(object, offset, out.size(), Need::now);
  for (size_t i = 1; i < added.size(); ++i) post(added[i]);
  for (const auto& fetch : all) {
    run(*fetch);
    fetch->state.wait(Fetch::State::running);
    if (fetch->failure) throw Error(*fetch->failure);
    const uint64_t skip = offset - fetch->first * kPieceBytes;
    const size_t length = std::min(out.size(), fetch->pieces.bytes.size() - skip);
    for (uint64_t piece = skip / kPieceBytes; piece < divide_up(skip + length, kPieceBytes);
         ++piece) {
      if (!fetch->pieces.is_sound[piece]) throw vault_.damage(object, fetch->pieces.is_missing);
    }
    copy_bytes(ByteView(fetch->pieces.bytes).subspan(skip, length), out.data());
    fetch->read_bytes += length;
    offset += length;
    out = out.subspan(length);
  }
}

}  // namespace dictfs::store::remote
