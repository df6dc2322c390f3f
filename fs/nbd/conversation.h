#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <vector>

#include "fs/nbd/responder.h"
#include "store/host/workers.h"

namespace dictfs::fs::nbd {

// All that passes between the server and one client, as bytes in and bytes out. For one thread.
//
// That thread answers reads itself, as handing one over costs more than decoding a page. They go to
// `readers` only in groups, when there is a backlog and a core to spare; or singly while they are
// slow, so that the host's disk gets many at once. Changes can always block, so they go to
// `writer`: one batch at a time, in order.
//
// No input is taken while too much is in flight, which bounds the memory whatever the client does.
class Conversation {
 public:
  struct Helpers {
    store::WorkerPool& readers;
    store::WorkerPool& writer;
    // Called on their threads when advance() has something to pick up.
    std::function<void()> wake;
    size_t spare_cores = 0;
  };
  Conversation(std::span<const Export> exports, Helpers helpers);
  // Waits for the helpers.
  ~Conversation();

  // Does a little work, and drops from `input` what it has used. False if there was none to do.
  bool advance(ByteView& input);
  // The bytes to send next. They last until mark_sent() or drop_output().
  ByteView output();
  void mark_sent(size_t count) { sent_bytes_ += count; }

  // The client will send no more. What it has sent in full is still answered.
  void end_input() { input_ended_ = true; }
  // The client can hear no more. Its changes are still carried out.
  void drop_output();
  // Serves the requests that lie in the next `pending_bytes` of input, refuses later ones, and
  // finishes as soon as none is under way.
  void shut_down(size_t pending_bytes) { bytes_before_shutdown_ = pending_bytes; }

  bool negotiating() const { return !parser_; }
  bool finished() const;

 private:
  // The work of one helper.
  struct Job {
    std::vector<Request> requests;
    size_t weight = 0;
    Bytes replies;

    bool has_queries() const { return requests.front().is_query(); }
  };

  bool collect_finished_jobs();
  bool has_room() const;
  void consume(ByteView& input);
  void admit(Request request, size_t input_bytes_left);
  bool is_worth_handing_over(const Request& query, size_t input_bytes_left) const;
  void add(Job& job, Request request);
  void start_queries();
  void answer_timed(const Request& query, Bytes& out);
  void start(store::WorkerPool& pool, Job job);
  void continue_long_read();

  Helpers helpers_;
  Bytes ready_;  // Whole replies, which follow `sending_` and any long read that has begun.
  Bytes sending_;
  size_t sent_bytes_ = 0;
  Handshake handshake_;
  std::optional<RequestParser> parser_;
  std::optional<Responder> responder_;

  std::deque<Request> long_reads_;
  uint32_t long_read_done_bytes_ = 0;
  Job next_queries_;  // Empty between calls.
  Job next_changes_;
  bool changing_ = false;
  size_t weight_in_flight_ = 0;
  size_t query_jobs_ = 0;
  std::atomic<int> slowness_ = 0;  // Rises with each slow query and falls with each quick one.

  bool input_ended_ = false;
  bool output_dropped_ = false;
  std::optional<size_t> bytes_before_shutdown_;

  std::mutex mutex_;  // Guards all below.
  std::condition_variable job_finished_;
  std::vector<Job> finished_jobs_;
};

}  // namespace dictfs::fs::nbd
