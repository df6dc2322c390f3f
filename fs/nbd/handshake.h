#pragma once

#include <optional>
#include <span>
#include <string_view>

#include "fs/nbd/disk.h"
#include "fs/nbd/protocol.h"

namespace dictfs::fs::nbd {

// What a handshake settles.
struct Agreement {
  const Export* target = nullptr;
  bool structured_replies = false;
  bool block_status = false;
};

// The server's side of fixed newstyle negotiation. Takes untrusted bytes in pieces of any size.
class Handshake {
 public:
  // Appends the greeting, and later each answer, to `out`.
  Handshake(std::span<const Export> exports, Bytes& out);

  // Consumes `input` up to the end of one message at most. Not to be called after the end.
  void consume(ByteView& input);

  // It ends in one of these two.
  const std::optional<Agreement>& agreement() const { return agreement_; }
  bool broken_off() const { return expected_ == Expected::nothing; }

 private:
  enum class Expected { client_flags, option_header, option_data, unwanted_data, nothing };

  void read_client_flags(ByteReader in);
  void read_option_header(ByteReader in);
  void answer_option(ByteReader in);
  void answer_export_name(std::string_view name);
  void answer_list();
  void answer_info(ByteReader& in);
  void answer_meta_context(ByteReader& in);
  void reply(OptionReply type, ByteView data = {});
  void refuse(OptionReply type, std::string_view reason) { reply(type, as_bytes(reason)); }
  const Export* find(std::string_view name) const;
  void agree_on(const Export& target);

  std::span<const Export> exports_;
  Bytes& out_;
  Expected expected_ = Expected::client_flags;
  Bytes field_;
  Option option_{};
  uint32_t data_bytes_ = 0;
  bool pad_with_zeroes_ = true;
  bool structured_replies_ = false;
  const Export* block_status_for_ = nullptr;
  std::optional<Agreement> agreement_;
};

}  // namespace dictfs::fs::nbd
