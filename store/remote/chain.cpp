#include "store/remote/chain.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "store/remote/keys.h"

namespace dictfs::store::remote {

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
  ledger_.manifest = get_manifest(vault_, ledger_.number + 1).manifest;
  ++ledger_.number;
  ledger_.generation = 0;
  ledger_.attempts.clear();
  return true;
}

void Chain::confirm() {
  if (ledger_.role != Role::writer) throw replaced_error(vault_.bucket().address());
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
  if (newest > ledger_.number && !(newest == ledger_.number + 1 && adopt_next())) step_down();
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
