// The control protocol. The input is a line from either side. If it starts with a digit instead,
// that and the next byte choose an operation, which gets the rest as its request, on a real store.
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "fs/control/protocol.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::fs::control {
namespace {

// Those that take no path of the host, and so cannot reach outside the store.
constexpr auto kOperations = std::to_array<std::string_view>(
    {"health", "options.get", "options.set", "scrub", "stats", "inspect.pages", "inspect.explain",
     "snapshot.list", "snapshot.create", "snapshot.delete", "dict.list", "dict.remove", "compact"});

// The server turns any of these into an error for its client.
template <typename Work>
void allow_refusal(const Work& work) {
  try {
    work();
  } catch (const Error& error) {
    DICTFS_ASSERT(error.kind() == Error::Kind::refused);
  } catch (const Json::exception&) {
    return;
  }
}

void decode(std::string_view line) {
  const Json message = decode_message(line);
  // Numbers that are not whole need not come back bit for bit, but must be stable from then on.
  const std::string encoded = encode_message(message);
  DICTFS_ASSERT(encoded.find('\n') + 1 == encoded.size());
  DICTFS_ASSERT(encode_message(decode_message(encoded)) == encoded);
  allow_refusal([&] { decode_error(message.at("error")); });
  allow_refusal([&] { decode_progress(message.at("progress")); });
}

void run(size_t choice, std::string_view request) {
  static const OperationTable operations = standard_operations();
  static test::TestStore store;
  if (store.superblock().inode_count == 1) store.write("file", samples::text(9000, 1));
  const Operation& operation = operations.at(std::string(kOperations[choice % kOperations.size()]));
  const Json parsed = decode_message(request);
  encode_message(operation.run({store.fs(), parsed, ignore_progress, {}, [](const Json&) {}}));
}

}  // namespace
}  // namespace dictfs::fs::control

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace dictfs::fs::control;
  dictfs::set_log_level(dictfs::LogLevel::off);
  const std::string_view input = dictfs::as_text({data, size});
  const bool is_call = size > 2 && input[0] >= '0' && input[0] <= '9';
  allow_refusal([&] { is_call ? run(data[1], input.substr(2)) : decode(input); });
  return 0;
}
