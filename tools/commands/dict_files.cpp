#include "tools/commands/dict_files.h"

#include <fcntl.h>
#include <sys/xattr.h>

#include <array>
#include <cerrno>
#include <filesystem>

#include "base/descriptor.h"
#include "base/error.h"
#include "codecs/dictionary.h"
#include "codecs/user_training.h"
#include "fs/attributes.h"
#include "tools/access/output_file.h"

namespace dictfs::tools {
namespace {

namespace host = std::filesystem;

struct SourceFile {
  std::string path;
  uint64_t pages = 0;
};

bool may_learn_from(const host::path& path) {
  std::array<char, 8> value{};
  const std::string name(fs::kLearnAttribute);
  const ssize_t size = getxattr(path.c_str(), name.c_str(), value.data(), value.size());
  return size < 0 || std::string_view(value.data(), size) != "no";
}

void list_files(const std::string& root, std::vector<SourceFile>& files,
                const ProgressCallback& progress) {
  if (access(root.c_str(), R_OK) != 0) throw Error::io(errno, "cannot read " + root);
  std::error_code error;
  const auto add = [&](const host::directory_entry& entry) {
    const uint64_t size = entry.file_size(error);
    if (!error && may_learn_from(entry))
      files.push_back({entry.path(), divide_up(size, kPageBytes)});
  };
  if (!host::is_directory(root, error)) return add(host::directory_entry(root, error));
  const auto options = host::directory_options::skip_permission_denied;
  for (host::recursive_directory_iterator entry(root, options, error), end; entry != end;
       entry.increment(error)) {
    progress({.phase = "listing files", .done = files.size(), .unit = Progress::Unit::items});
    if (!entry->is_symlink(error) && entry->is_regular_file(error)) add(*entry);
  }
}

}  // namespace

std::vector<Bytes> sample_files(const std::vector<std::string>& paths,
                                const ProgressCallback& progress) {
  std::vector<SourceFile> files;
  for (const std::string& path : paths) list_files(path, files, progress);
  uint64_t total = 0;
  for (const SourceFile& file : files) total += file.pages;

  codecs::PagePicker picker(total);
  std::vector<Bytes> samples;
  uint64_t start = 0;
  for (const SourceFile& file : files) {
    Descriptor source;
    for (; picker.next() < start + file.pages; picker.advance()) {
      progress({"sampling", picker.next() * kPageBytes, total * kPageBytes});
      if (!source) source = Descriptor(open(file.path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
      Bytes page(kPageBytes);
      const auto offset = static_cast<off_t>((picker.next() - start) * kPageBytes);
      const ssize_t size = pread(source.get(), page.data(), page.size(), offset);
      if (size > 0) samples.emplace_back(page.begin(), page.begin() + size);
    }
    start += file.pages;
  }
  return samples;
}

Bytes read_dictionary_file(const std::string& path, bool raw) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) throw Error::io(errno, "cannot read " + path);
  Bytes content(codecs::kMaxDictionaryBytes + 1);
  size_t size = 0;
  for (ssize_t count = 1; count > 0 && size < content.size(); size += count) {
    count = read(file.get(), content.data() + size, content.size() - size);
    if (count < 0) throw Error::io(errno, "cannot read " + path);
  }
  content.resize(size);
  try {
    const auto parsed = codecs::Dictionary::make(codecs::DictionaryKind::fixed, {}, content);
    if (raw || parsed->has_entropy_tables()) return content;
  } catch (const Error& error) {
    throw Error::refused(EINVAL, path + ": " + error.what());
  }
  throw Error::refused(EINVAL, path +
                                   " is not a zstd dictionary; make one with \"zstd --train\", or "
                                   "give --raw to use its bytes as they are");
}

void write_dictionary_file(const std::string& path, ByteView content) {
  if (path == "-" && isatty(STDOUT_FILENO) != 0) {
    throw Error::refused(EINVAL, "a dictionary is not for a terminal; name a file");
  }
  write_output_file(path, content, 0600);
}

}  // namespace dictfs::tools
