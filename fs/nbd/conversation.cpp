#include "fs/nbd/conversation.h"

#include <chrono>
#include <memory>
#include <utility>

namespace dictfs::fs::nbd {
namespace {

constexpr size_t kMaxBytesInFlight = 4 * kMiB;
// Every request weighs this much beyond its data, which bounds their number too.
constexpr size_t kRequestWeight = 8 * kKiB;
// Keeps one client from filling the readers' queue.
constexpr size_t kMaxQueryJobs = 32;
constexpr size_t kQueriesPerGroup = 8;
// Replies leave in batches: few system calls, yet the client works while we do.
constexpr size_t kBatchBytes = 32 * kKiB;

// More than decoding a group takes, and less than a solid-state disk does on top.
constexpr std::chrono::nanoseconds kQuickTime = std::chrono::microseconds(70);
constexpr std::chrono::nanoseconds kQuickTimePerByte{4};
constexpr int kSlow = 4;
constexpr int kMaxSlowness = 2 * kSlow;

size_t data_bytes_of(const Request& request) {
  const bool has_data = request.command == Command::read || request.command == Command::write;
  return has_data ? std::min(request.length, kPieceBytes) : 0;
}

size_t weight_of(const Request& request) {
  return kRequestWeight + data_bytes_of(request);
}

}  // namespace

Conversation::Conversation(std::span<const Export> exports, Helpers helpers)
    : helpers_(std::move(helpers)), handshake_(exports, ready_) {}

Conversation::~Conversation() {
  std::unique_lock lock(mutex_);
  job_finished_.wait(lock,
                     [&] { return finished_jobs_.size() == query_jobs_ + (changing_ ? 1 : 0); });
}

bool Conversation::advance(ByteView& input) {
  bool worked = collect_finished_jobs();
  const size_t batch_end = ready_.size() + kBatchBytes;
  while (!input.empty() && !input_ended_ && ready_.size() < batch_end && has_room()) {
    consume(input);
    worked = true;
  }
  start_queries();
  if (!changing_ && !next_changes_.requests.empty()) {
    start(helpers_.writer, std::exchange(next_changes_, {}));
    changing_ = true;
  }
  if (output_dropped_) ready_.clear();
  return worked;
}

bool Conversation::has_room() const {
  return weight_in_flight_ + ready_.size() < kMaxBytesInFlight && query_jobs_ < kMaxQueryJobs;
}

void Conversation::consume(ByteView& input) {
  const size_t offered = input.size();
  if (parser_) {
    if (bytes_before_shutdown_ == size_t{0}) parser_->shut_down();
    if (auto request = parser_->consume(input)) admit(std::move(*request), input.size());
    input_ended_ = parser_->ended();
  } else {
    handshake_.consume(input);
    input_ended_ = handshake_.broken_off();
    if (const auto& agreement = handshake_.agreement()) {
      parser_.emplace(*agreement);
      responder_.emplace(*agreement);
    }
  }
  if (bytes_before_shutdown_) {
    *bytes_before_shutdown_ -= std::min(*bytes_before_shutdown_, offered - input.size());
  }
}

void Conversation::admit(Request request, size_t input_bytes_left) {
  if (request.verdict != Outcome::done) {
    responder_->reply(request, request.verdict, ready_);
  } else if (!request.is_query()) {
    add(next_changes_, std::move(request));
  } else if (output_dropped_) {
    return;
  } else if (request.command == Command::read && request.length > kPieceBytes) {
    weight_in_flight_ += weight_of(request);
    long_reads_.push_back(std::move(request));
  } else if (is_worth_handing_over(request, input_bytes_left)) {
    add(next_queries_, std::move(request));
    if (slowness_ >= kSlow || next_queries_.requests.size() == kQueriesPerGroup) start_queries();
  } else {
    answer_timed(request, ready_);
  }
}

bool Conversation::is_worth_handing_over(const Request& query, size_t input_bytes_left) const {
  if (slowness_ >= kSlow) return input_bytes_left > 0 || query_jobs_ > 0;
  // The store spreads a longer read over the cores by itself.
  if (query.length > kBatchBytes) return false;
  if (!next_queries_.requests.empty()) return true;
  // A group for the helper, and as much for this thread.
  const size_t backlog = 1 + input_bytes_left / kRequestHeaderBytes;
  return query_jobs_ < helpers_.spare_cores && backlog >= 2 * kQueriesPerGroup;
}

void Conversation::add(Job& job, Request request) {
  weight_in_flight_ += weight_of(request);
  job.weight += weight_of(request);
  job.requests.push_back(std::move(request));
}

void Conversation::start_queries() {
  if (next_queries_.requests.empty()) return;
  start(helpers_.readers, std::exchange(next_queries_, {}));
  ++query_jobs_;
}

void Conversation::answer_timed(const Request& query, Bytes& out) {
  const auto began = std::chrono::steady_clock::now();
  responder_->answer_query(query, out);
  const bool slow = std::chrono::steady_clock::now() - began >
                    kQuickTime + kQuickTimePerByte * data_bytes_of(query);
  // An update that is lost in a race does no harm.
  slowness_ = std::clamp(slowness_ + (slow ? 2 : -1), 0, kMaxSlowness);
}

void Conversation::start(store::WorkerPool& pool, Job job) {
  pool.post([this, shared = std::make_shared<Job>(std::move(job))] {
    if (shared->has_queries()) {
      for (const Request& query : shared->requests) answer_timed(query, shared->replies);
    } else {
      responder_->answer_changes(shared->requests, shared->replies);
    }
    // The conversation may be destroyed as soon as the lock is free.
    const std::lock_guard lock(mutex_);
    finished_jobs_.push_back(std::move(*shared));
    if (finished_jobs_.size() == 1) helpers_.wake();
    job_finished_.notify_one();
  });
}

bool Conversation::collect_finished_jobs() {
  std::vector<Job> jobs;
  {
    const std::lock_guard lock(mutex_);
    jobs.swap(finished_jobs_);
  }
  for (const Job& job : jobs) {
    weight_in_flight_ -= job.weight;
    if (job.has_queries()) {
      --query_jobs_;
    } else {
      changing_ = false;
    }
  }
  for (const Job& job : jobs) ByteWriter(ready_).bytes(job.replies);
  return !jobs.empty();
}

ByteView Conversation::output() {
  if (sent_bytes_ == sending_.size()) {
    sending_.clear();
    sent_bytes_ = 0;
    if (long_read_done_bytes_ == 0) sending_.swap(ready_);
    if (!long_reads_.empty()) continue_long_read();
  }
  return ByteView(sending_).subspan(sent_bytes_);
}

void Conversation::continue_long_read() {
  switch (responder_->answer_piece(long_reads_.front(), long_read_done_bytes_, sending_)) {
    case Responder::ReadState::unfinished:
      long_read_done_bytes_ += kPieceBytes;
      break;
    case Responder::ReadState::finished:
      long_read_done_bytes_ = 0;
      weight_in_flight_ -= weight_of(long_reads_.front());
      long_reads_.pop_front();
      break;
    case Responder::ReadState::must_hang_up:
      end_input();
      drop_output();
      break;
  }
}

void Conversation::drop_output() {
  output_dropped_ = true;
  for (const Request& read : long_reads_) weight_in_flight_ -= weight_of(read);
  long_reads_.clear();
  ready_.clear();
  sent_bytes_ = sending_.size();
}

bool Conversation::finished() const {
  const bool shut =
      bytes_before_shutdown_ == size_t{0} && (!parser_ || parser_->between_requests());
  return (input_ended_ || shut) && weight_in_flight_ == 0 && ready_.empty() &&
         sent_bytes_ == sending_.size();
}

}  // namespace dictfs::fs::nbd
