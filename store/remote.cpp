#include "store/remote.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>

#include "base/log.h"
#include "store/engine.h"
#include "store/host/layout.h"
#include "store/remote/keys.h"
#include "store/remote/replicator.h"
#include "store/remote/restore.h"
#include "store/remote/text_file.h"
#include "store/store.h"

namespace dictfs::store::remote {
namespace {

constexpr int kMaxClaims = 100;

void apply(const Limits& limits, Settings& settings) {
  settings.local_bytes = limits.local_bytes.value_or(settings.local_bytes);
  settings.max_lag_seconds = limits.max_lag_seconds.value_or(settings.max_lag_seconds);
  settings.grace_seconds = limits.grace_seconds.value_or(settings.grace_seconds);
  settings.lacks_segments = settings.lacks_segments || settings.local_bytes > 0;
}

// Throws unless the bucket has one from `least` on.
Ledger newest_in(Vault& vault, uint64_t least) {
  const std::string url = vault.bucket().address().url();
  const auto found = list_numbered(vault.bucket(), kManifestsFolder, least);
  if (found.empty() && least > 0)
    throw Error::refused(ENXIO, url + " has lost manifests: it has been emptied or rolled back");
  Ledger ledger;
  if (!found.empty())
    ledger = {.number = found.back().number, .manifest = get_manifest(vault, found.back().number)};
  if (!ledger.manifest.log.empty()) return ledger;
  throw Error::refused(ENOENT, url +
                                   " has no manifest with a state; run \"dictfs remote sync\" on "
                                   "the store that is attached to it");
}

// Repeats the newest manifest under the next number. False if the old writer was quicker.
bool claim(Vault& vault, Ledger& ledger) {
  return create_manifest(vault, ++ledger.number, new_object_id(), ledger.manifest) &&
         list_numbered(vault.bucket(), kManifestsFolder, ledger.number + 1).empty();
}

void update(Directory& directory, RemoteFile file, const Address& address,
            const std::string& passphrase, const Limits& limits) {
  Settings& settings = file.settings;
  if (settings.address.url() != address.url())
    throw Error::refused(EEXIST, "it is attached to " + settings.address.url() + " already");
  Bucket bucket(address, settings.server);
  if (file.ledger.role == Role::writer && find_key_fault(bucket)) {
    Vault vault(address, settings.server, settings.master_key);
    get_manifest(vault, file.ledger.number);  // Shows that the prefix is this store's.
    replace_key(bucket, settings.master_key, passphrase);
    log_warning("the key in the bucket was lost; it has been written anew, with this passphrase");
  } else if (unlock(bucket, passphrase) != settings.master_key) {
    throw Error::refused(
        EEXIST, address.url() + " at " + bucket.server().endpoint + " holds another store");
  }
  settings.server = bucket.server();
  apply(limits, settings);
  file.save(directory);
}

// Also true of what a killed open() has left.
bool is_vacant(const std::string& path) {
  const auto has = [&](const char* name) { return access((path + "/" + name).c_str(), F_OK) == 0; };
  return (has(kStagingFolder) && !has(kFormatFile)) || classify_folder(path) == FolderKind::vacant;
}

void fill(const std::string& path, RemoteFile file, Access access, Vault& vault,
          const ProgressCallback& progress) {
  const Descriptor lock = lock_store(path, true);
  if (!is_vacant(path)) throw Error::refused(EEXIST, "another process has just made a store there");
  if (chmod(path.c_str(), 0700) != 0) throw Error::io(errno, "cannot make " + path + " private");
  // The old writer is not stopped for a state that cannot be read.
  std::optional<StagedState> staged(std::in_place, path, vault, file.ledger.manifest, progress);
  if (access == Access::read_only) {
    file.ledger.role = Role::reader;
  } else if (!claim(vault, file.ledger)) {
    int claims = 0;
    do {
      if (++claims > kMaxClaims)
        throw Error::refused(EBUSY, "the present writer keeps getting ahead; stop it first");
      file.ledger = newest_in(vault, file.ledger.number);
    } while (!claim(vault, file.ledger));
    staged.emplace(path, vault, file.ledger.manifest, progress);
  }
  staged->install(file);
}

std::optional<RemoteFile> load_if_remote(const std::string& path) {
  if (access((path + "/" + kRemoteFile).c_str(), F_OK) != 0 ||
      classify_folder(path) != FolderKind::store)
    return std::nullopt;
  return RemoteFile::load(*open_host_directory(path));
}

}  // namespace

void attach(const std::string& path, const Location& location, const Limits& limits) {
  const Address address = Address::parse(location.url);
  const std::string passphrase = read_passphrase(location.key_file);
  if (auto present = load_if_remote(path)) {
    const Descriptor lock = lock_existing_store(path, true);
    const auto directory = open_host_directory(path);
    return update(*directory, RemoteFile::load(*directory).value_or(*present), address, passphrase,
                  limits);
  }
  Bucket bucket(address, {});
  Store(path, {.threads = false}).close();  // Recovers it, and converts an old format.
  const Descriptor lock = lock_existing_store(path, true);
  const auto directory = open_host_directory(path);
  if (RemoteFile::load(*directory))
    throw Error::refused(EEXIST, "another process has just attached it");
  RemoteFile file{{address, bucket.server(), create_key(bucket, passphrase)}};
  apply(limits, file.settings);
  Vault vault(address, file.settings.server, file.settings.master_key);
  file.ledger.manifest.taken_at = static_cast<uint64_t>(Timestamp::now().seconds);
  Chain chain(vault, file.ledger, [&] { file.save(*directory); });
  try {
    chain.append(Manifest(file.ledger.manifest));
  } catch (const Error& error) {
    if (file.ledger.role != Role::replaced)
      throw error.within("the store is attached, but the bucket has not confirmed it");
    directory->remove(kRemoteFile);
    directory->sync();
    throw Error::refused(EEXIST, "another store has just been attached to " + address.url());
  }
  file.save(*directory);
  add_feature(*directory, kRemoteFeature);
}

void open(const std::string& path, const Location& location, Access access, const Limits& limits,
          const ProgressCallback& progress) {
  const Address address = Address::parse(location.url);
  const std::string passphrase = read_passphrase(location.key_file);
  if (!is_vacant(path))
    throw Error::refused(EEXIST, path + " is not empty; name a new or empty folder");
  Bucket bucket(address, {});
  RemoteFile file{{address, bucket.server(), unlock(bucket, passphrase)}};
  Vault vault(address, file.settings.server, file.settings.master_key);
  file.ledger = newest_in(vault, 0);
  file.settings.grace_seconds = file.ledger.manifest.grace_seconds;
  file.settings.lacks_segments = true;
  apply(limits, file.settings);
  const bool is_new = mkdir(path.c_str(), 0700) == 0;
  if (!is_new && errno != EEXIST) throw Error::io(errno, "cannot make " + path);
  try {
    fill(path, std::move(file), access, vault, progress);
  } catch (const Error&) {
    if (is_new) rmdir(path.c_str());
    throw;
  }
}

void refresh(const std::string& path, const ProgressCallback& progress) {
  if (!is_reader(path)) return;
  try {
    const Descriptor lock = lock_store(path, true);
    std::optional<RemoteFile> file = load_if_remote(path);
    if (!file) return;
    Vault vault(file->settings.address, file->settings.server, file->settings.master_key);
    Ledger newest = newest_in(vault, file->ledger.number);
    if (newest.number == file->ledger.number && file->ledger.role == Role::reader) return;
    newest.role = Role::reader;
    file->ledger = std::move(newest);
    StagedState(path, vault, file->ledger.manifest, progress).install(*file);
  } catch (const Error& error) {
    const auto file = load_if_remote(path);
    if (error.code() == ECANCELED || !file || file->ledger.role != Role::reader) throw;
    log_warning("{} keeps the state that it has, which may not be the newest: {}", path,
                error.what());
  }
}

bool is_attached(const std::string& path) {
  return load_if_remote(path).has_value();
}

bool is_reader(const std::string& path) {
  const auto file = load_if_remote(path);
  return file && (file->ledger.role == Role::reader || file->ledger.role == Role::switching_reader);
}

bool is_read_only(const std::string& path) {
  const auto file = load_if_remote(path);
  return file && file->ledger.role != Role::writer;
}

void change_passphrase(const Location& location, const std::string& new_key_file) {
  Bucket bucket(Address::parse(location.url), {});
  change_passphrase(bucket, read_passphrase(location.key_file), read_passphrase(new_key_file));
}

std::optional<Status> status_of(Store& store) {
  const auto& replicator = store.engine().replicator;
  return replicator ? std::optional(replicator->status()) : std::nullopt;
}

void sync(Store& store, const ProgressCallback& progress) {
  const auto& replicator = store.engine().replicator;
  if (!replicator)
    throw Error::refused(EINVAL, "the store has no bucket; run \"dictfs remote attach\" first");
  replicator->sync(progress);
}

}  // namespace dictfs::store::remote
