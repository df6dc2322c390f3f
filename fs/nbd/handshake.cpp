#include "fs/nbd/handshake.h"

namespace dictfs::fs::nbd {
namespace {

constexpr size_t kClientFlagsBytes = 4;
constexpr size_t kOptionHeaderBytes = 16;
// Room for several of the protocol's longest strings. More is skipped, not kept.
constexpr uint32_t kMaxOptionBytes = 64 * kKiB;
constexpr size_t kExportNamePaddingBytes = 124;
constexpr std::string_view kAllocationContext = "base:allocation";
constexpr std::string_view kNoSuchExport = "there is no export of that name";

std::string_view take_string(ByteReader& in) {
  return as_text(in.bytes(take<uint32_t>(in)));
}

template <typename... Fields>
Bytes fields_then_text(std::string_view text, Fields... fields) {
  Bytes data;
  put(data, fields...);
  ByteWriter(data).bytes(as_bytes(text));
  return data;
}

uint16_t flags_of(const Export& target) {
  constexpr uint16_t kAlways = kHasFlags | kCanFlush | kCanForceUnitAccess | kCanShareConnections;
  return kAlways | (target.read_only ? kIsReadOnly : kCanTrim | kCanWriteZeroes | kCanZeroFast);
}

}  // namespace

Handshake::Handshake(std::span<const Export> exports, Bytes& out) : exports_(exports), out_(out) {
  put(out_, kGreetingMagic, kOptionMagic, uint16_t{kFixedNewstyle | kNoZeroes});
}

void Handshake::consume(ByteView& input) {
  if (expected_ == Expected::client_flags) {
    if (!gather(field_, kClientFlagsBytes, input)) return;
    read_client_flags(ByteReader(field_));
    field_.clear();
    return;
  }
  if (expected_ == Expected::option_header) {
    if (!gather(field_, kOptionHeaderBytes, input)) return;
    read_option_header(ByteReader(field_));
    field_.clear();
  }
  if (expected_ == Expected::option_data) {
    if (!gather(field_, data_bytes_, input)) return;
    expected_ = Expected::option_header;
    answer_option(ByteReader(field_));
    field_.clear();
  } else if (expected_ == Expected::unwanted_data) {
    data_bytes_ -= take_up_to(input, data_bytes_).size();
    if (data_bytes_ > 0) return;
    expected_ = Expected::option_header;
    refuse(OptionReply::too_big, "the option is too long");
  }
}

void Handshake::read_client_flags(ByteReader in) {
  const auto flags = take<uint32_t>(in);
  pad_with_zeroes_ = (flags & kNoZeroes) == 0;
  const bool known = (flags & ~uint32_t{kFixedNewstyle | kNoZeroes}) == 0;
  expected_ = known ? Expected::option_header : Expected::nothing;
}

void Handshake::read_option_header(ByteReader in) {
  const auto magic = take<uint64_t>(in);
  option_ = take<Option>(in);
  data_bytes_ = take<uint32_t>(in);
  if (option_ == Option::set_meta_context) block_status_for_ = nullptr;
  // The protocol has no way to refuse EXPORT_NAME but to hang up.
  const uint32_t limit = option_ == Option::export_name ? kMaxOptionBytes : kMaxPayloadBytes;
  if (magic != kOptionMagic || data_bytes_ > limit) {
    expected_ = Expected::nothing;
  } else {
    expected_ = data_bytes_ > kMaxOptionBytes ? Expected::unwanted_data : Expected::option_data;
  }
}

void Handshake::answer_option(ByteReader in) {
  try {
    switch (option_) {
      case Option::export_name:
        answer_export_name(as_text(in.rest()));
        return;
      case Option::abort:
        reply(OptionReply::ack);
        expected_ = Expected::nothing;
        return;
      case Option::list:
        in.expect_end();
        answer_list();
        return;
      case Option::info:
      case Option::go:
        answer_info(in);
        return;
      case Option::structured_reply:
        in.expect_end();
        structured_replies_ = true;
        reply(OptionReply::ack);
        return;
      case Option::list_meta_context:
      case Option::set_meta_context:
        answer_meta_context(in);
        return;
    }
    refuse(OptionReply::unsupported, "the option is not supported");
  } catch (const Error&) {
    refuse(OptionReply::invalid, "the option's data does not match its length");
  }
}

void Handshake::answer_export_name(std::string_view name) {
  const Export* target = find(name);
  if (target == nullptr) {
    expected_ = Expected::nothing;
    return;
  }
  put(out_, target->disk->size_bytes(), flags_of(*target));
  if (pad_with_zeroes_) out_.resize(out_.size() + kExportNamePaddingBytes);
  agree_on(*target);
}

void Handshake::answer_list() {
  for (const Export& listed : exports_) {
    reply(OptionReply::server,
          fields_then_text(listed.name, static_cast<uint32_t>(listed.name.size())));
  }
  reply(OptionReply::ack);
}

void Handshake::answer_info(ByteReader& in) {
  const Export* target = find(take_string(in));
  bool wants_name = false;
  for (auto count = take<uint16_t>(in); count > 0; --count) {
    if (take<Info>(in) == Info::name) wants_name = true;
  }
  in.expect_end();
  if (target == nullptr) {
    refuse(OptionReply::unknown_export, kNoSuchExport);
    return;
  }
  reply(OptionReply::info,
        fields_then_text("", Info::size_and_flags, target->disk->size_bytes(), flags_of(*target)));
  reply(OptionReply::info, fields_then_text("", Info::block_size, uint32_t{1}, uint32_t{kPageBytes},
                                            kMaxPayloadBytes));
  if (wants_name) reply(OptionReply::info, fields_then_text(target->name, Info::name));
  reply(OptionReply::ack);
  if (option_ == Option::go) agree_on(*target);
}

void Handshake::answer_meta_context(ByteReader& in) {
  const bool listing = option_ == Option::list_meta_context;
  const Export* target = find(take_string(in));
  auto count = take<uint32_t>(in);
  bool matched = listing && count == 0;
  for (; count > 0; --count) {
    const std::string_view query = take_string(in);
    matched = matched || query == kAllocationContext || (listing && query == "base:");
  }
  in.expect_end();
  if (!listing && !structured_replies_) {
    refuse(OptionReply::invalid, "ask for structured replies first");
  } else if (target == nullptr) {
    refuse(OptionReply::unknown_export, kNoSuchExport);
  } else {
    if (matched) {
      reply(OptionReply::meta_context,
            fields_then_text(kAllocationContext, listing ? 0 : kAllocationContextId));
      if (!listing) block_status_for_ = target;
    }
    reply(OptionReply::ack);
  }
}

void Handshake::reply(OptionReply type, ByteView data) {
  put(out_, kOptionReplyMagic, option_, type, static_cast<uint32_t>(data.size()));
  ByteWriter(out_).bytes(data);
}

const Export* Handshake::find(std::string_view name) const {
  for (const Export& candidate : exports_) {
    if (name.empty() || name == candidate.name) return &candidate;
  }
  return nullptr;
}

void Handshake::agree_on(const Export& target) {
  agreement_ = {&target, structured_replies_, block_status_for_ == &target};
}

}  // namespace dictfs::fs::nbd
