#include "store/remote/chain.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "store/remote/keys.h"

namespace dictfs::store::remote {
namespace {

constexpr size_t kMaxObjectsToTry = 8;

}  // namespace

Error replaced_error(const Address& address) {
  return Error::refused(
      EROFS, fmt::format("another writer has taken over {}; this folder keeps its data and is "
                         "now read-only, so copy out what the other lacks",
                         address.url()));
}

void Chain::step_down() {
  ledger_.role = Role::replaced;
  fits(save_);
  throw replaced_error(vault_.bucket().address());
}

// A request that timed out, or whose sender was killed, may have arrived all the same.
bool Chain::adopt_next() {
  if (ledger_.attempts.empty()) return false;
  const std::string name = numbered_name(kManifestsFolder, ledger_.number + 1);
  const Bytes start = vault_.bucket().get_range(name, 0, sizeof(ObjectId)).value_or(Bytes());
  const auto is_it = [&](const ObjectId& id) { return std::ranges::equal(id, start); };
  if (std::ranges::none_of(ledger_.attempts, is_it)) return false;
  ledger_.manifest = get_manifest(vault_, ledger_.number + 1);
  ++ledger_.number;
  ledger_.generation = 0;
  ledger_.attempts.clear();
  return true;
}

// The numbers alone prove nothing: the prefix may have been emptied or rolled back, and used again.
void Chain::authenticate(uint64_t newest) {
  if (const auto found = find_manifest(vault_, newest)) {
    if (newest == ledger_.number && found->encode() != ledger_.manifest.encode()) step_down();
    return;
  }
  // Objects have random names, so one of ours shows that the manifest is only damaged.
  Objects ours = ledger_.manifest.objects();
  ours.resize(std::min(ours.size(), kMaxObjectsToTry));
  for (const Object& object : ours) {
    if (vault_.bucket().get_range(object.name(), 0, 1)) return;
  }
  throw Error::refused(
      ENXIO, fmt::format("{} at {} holds another store, or the endpoint is wrong; nothing is "
                         "uploaded or evicted",
                         vault_.bucket().address().url(), vault_.bucket().server().endpoint));
}

void Chain::confirm() {
  if (ledger_.role != Role::writer) throw replaced_error(vault_.bucket().address());
  const bool was_confirmed = std::exchange(is_confirmed_, false);
  const auto found = list_numbered(vault_.bucket(), kManifestsFolder, ledger_.number);
  const uint64_t newest = found.empty() ? 0 : found.back().number;
  if (newest < ledger_.number) {
    throw Error::refused(
        ENXIO,
        fmt::format("the object {} is missing, so the bucket has been emptied or rolled back, "
                    "or {} is the wrong endpoint; nothing is uploaded or evicted",
                    vault_.bucket().url_of(numbered_name(kManifestsFolder, ledger_.number)),
                    vault_.bucket().server().endpoint));
  }
  if (newest > 0 && (newest > ledger_.number || !was_confirmed)) authenticate(newest);
  if (newest > ledger_.number && !(newest == ledger_.number + 1 && adopt_next())) step_down();
  is_confirmed_ = true;
}

void Chain::append(const Manifest& manifest) {
  for (;;) {
    ledger_.attempts.push_back(new_object_id());
    save_();
    if (create_manifest(vault_, ledger_.number + 1, ledger_.attempts.back(), manifest)) break;
    if (!adopt_next()) step_down();
  }
  // The number may have been free only because a later writer has collected it.
  if (!list_numbered(vault_.bucket(), kManifestsFolder, ledger_.number + 2).empty()) step_down();
  ++ledger_.number;
  ledger_.manifest = manifest;
  ledger_.attempts.clear();
}

}  // namespace dictfs::store::remote
