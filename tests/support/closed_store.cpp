#include "tests/support/closed_store.h"

#include <filesystem>
#include <fstream>

#include "store/check/offline_store.h"

namespace dictfs::test {

std::string problems_in(const std::string& path) {
  return to_string(check_offline(path));
}

store::CheckReport check_offline(const std::string& path) {
  const ProgressCallback quiet = ignore_progress;
  store::OfflineStore store(path, store::OfflineStore::Access::read, quiet);
  store.inspect();
  return store.report();
}

store::CheckReport repair(const std::string& path) {
  const ProgressCallback quiet = ignore_progress;
  store::OfflineStore store(path, store::OfflineStore::Access::repair, quiet);
  store.inspect();
  if (!store.report().is_clean()) store.write_back();
  return store.report();
}

Bytes read_host_file(const std::string& path) {
  Bytes content(std::filesystem::file_size(path));
  std::ifstream(path, std::ios::binary)
      .read(reinterpret_cast<char*>(content.data()), static_cast<std::streamsize>(content.size()));
  return content;
}

void write_host_file(const std::string& path, ByteView content) {
  std::ofstream(path, std::ios::binary) << as_text(content);
}

std::map<std::string, Bytes> read_host_folder(const std::string& path) {
  std::map<std::string, Bytes> files;
  for (const auto& entry : std::filesystem::directory_iterator(path)) {
    files[entry.path().filename()] = read_host_file(entry.path());
  }
  return files;
}

void remove_metadata_log(const std::string& path) {
  for (const auto& entry : std::filesystem::directory_iterator(path)) {
    if (entry.path().extension() == ".meta") std::filesystem::remove(entry.path());
  }
}

}  // namespace dictfs::test
