#include "store/remote/profile.h"

#include <fmt/core.h>
#include <pwd.h>

#include <algorithm>
#include <cctype>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <map>

#include "base/text.h"
#include "store/host/layout.h"
#include "store/remote/text_file.h"

namespace dictfs::store::remote {
namespace {

using Section = std::map<std::string, std::string>;

constexpr uint64_t kMaxPatienceSeconds = 3600;

std::string_view trimmed(std::string_view text, std::string_view junk = " \t\r\n") {
  const size_t first = text.find_first_not_of(junk);
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(junk) + 1 - first);
}

std::string first_of(std::initializer_list<std::string> values) {
  const auto* found = std::ranges::find_if_not(values, &std::string::empty);
  return found == values.end() ? "" : *found;
}

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return std::string(trimmed(value != nullptr ? value : ""));
}

// A mount goes to the background and leaves its working folder.
std::string absolute(const std::string& path) {
  std::error_code ignored;
  return path.empty() ? "" : std::filesystem::absolute(path, ignored).string();
}

std::string home_folder() {
  if (std::string home = variable("HOME"); !home.empty()) return home;
  passwd entry{};
  passwd* found = nullptr;
  std::string room(16 * kKiB, '\0');
  getpwuid_r(geteuid(), &entry, room.data(), room.size(), &found);
  return found != nullptr ? found->pw_dir : "";
}

std::string_view without_comment(std::string_view line) {
  if (line.starts_with('#') || line.starts_with(';')) return {};
  for (const char* mark : {" #", "\t#", " ;", "\t;"}) line = line.substr(0, line.find(mark));
  return trimmed(line);
}

// The settings nested under "s3 =" count as the section's own. No message quotes a line, as that
// may hold a secret.
Section read_section(const std::string& path, const std::string& profile) {
  const std::string text = read_text_file(path).value_or("");
  if (text.find('\0') != std::string::npos)
    throw Error::refused(EINVAL, path + " is not plain text; save it as UTF-8");
  Section section;
  bool is_wanted = false;
  for (const std::string_view raw : split(text, '\n')) {
    const std::string_view line = without_comment(trimmed(raw));
    if (line.starts_with('[')) {
      std::string_view name = trimmed(line, "[] \t");
      if (name.starts_with("profile ")) name = trimmed(name.substr(name.find(' ')), " \t\"");
      is_wanted = name == profile;
    } else if (is_wanted && !line.empty()) {
      const size_t mark = line.find_first_of("=:");
      if (mark == std::string_view::npos) {
        throw Error::refused(EINVAL,
                             fmt::format("line {} of {} is not of the form NAME = VALUE",
                                         std::count(text.data(), raw.data(), '\n') + 1, path));
      }
      std::string name(trimmed(line.substr(0, mark)));
      for (char& letter : name)
        letter = static_cast<char>(std::tolower(static_cast<uint8_t>(letter)));
      section[name] = trimmed(line.substr(mark + 1), " \t\"'");
    }
  }
  return section;
}

// These go into a request's headers.
void require_plain(std::string_view value, std::string_view what) {
  if (std::ranges::all_of(value, [](char letter) { return letter > ' ' && letter < 0x7f; })) return;
  throw Error::refused(EINVAL, fmt::format("the {} holds a space or a character that is not ASCII; "
                                           "copy it again",
                                           what));
}

}  // namespace

Address Address::parse(std::string_view url) {
  constexpr std::string_view kScheme = "s3://";
  const auto parts = split(url.substr(std::min(url.size(), kScheme.size())), '/');
  const auto is_allowed = [](char letter) {
    return std::isalnum(static_cast<uint8_t>(letter)) != 0 || letter == '-' || letter == '.' ||
           letter == '_';
  };
  const auto is_dots = [](std::string_view part) { return part == "." || part == ".."; };
  if (!url.starts_with(kScheme) || url.starts_with("s3:///") || parts.empty() ||
      !std::ranges::all_of(parts[0], is_allowed) || std::ranges::any_of(parts, is_dots) ||
      printable(url) != url) {
    throw Error::refused(EINVAL, fmt::format("\"{}\" is not of the form s3://BUCKET/PREFIX", url));
  }
  Address address{std::string(parts[0])};
  for (const std::string_view part : std::span(parts).subspan(1))
    address.prefix.append(part) += '/';
  return address;
}

Profile::Profile()
    : name_(first_of({variable("AWS_PROFILE"), "default"})),
      credentials_path_(absolute(first_of(
          {variable("AWS_SHARED_CREDENTIALS_FILE"), home_folder() + "/.aws/credentials"}))),
      config_path_(
          absolute(first_of({variable("AWS_CONFIG_FILE"), home_folder() + "/.aws/config"}))),
      server_{first_of({variable("AWS_ENDPOINT_URL_S3"), variable("AWS_ENDPOINT_URL")}),
              first_of({variable("AWS_REGION"), variable("AWS_DEFAULT_REGION")}),
              variable("DICTFS_S3_ADDRESSING"), absolute(variable("AWS_CA_BUNDLE"))},
      credentials_{variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"),
                   variable("AWS_SESSION_TOKEN")} {
  const std::string patience = variable("DICTFS_S3_TIMEOUT");
  if (patience.empty()) return;
  const uint64_t seconds = parse_number(patience).value_or(0);
  if (seconds == 0 || seconds > kMaxPatienceSeconds)
    throw Error::refused(EINVAL, "DICTFS_S3_TIMEOUT takes a number of seconds from 1 to 3600");
  patience_ = std::chrono::seconds(seconds);
}

Server Profile::server(const Server& saved) const {
  Section file;
  if (saved.endpoint.empty()) {
    file = read_section(credentials_path_, name_);
    file.merge(read_section(config_path_, name_));
  }
  Server found{first_of({server_.endpoint, saved.endpoint, file["endpoint_url"]}),
               first_of({server_.region, saved.region, file["region"], "us-east-1"}),
               first_of({server_.addressing, saved.addressing, file["addressing_style"], "auto"}),
               first_of({server_.ca_bundle, saved.ca_bundle, absolute(file["ca_bundle"])})};
  if (found.endpoint.empty()) {
    throw Error::refused(EDESTADDRREQ,
                         fmt::format("no S3 endpoint is configured; set AWS_ENDPOINT_URL, or "
                                     "endpoint_url for the profile \"{}\" in {}",
                                     name_, config_path_));
  }
  if (found.addressing != "auto" && found.addressing != "path" && found.addressing != "virtual") {
    throw Error::refused(
        EINVAL, fmt::format("the addressing style is \"{}\"; it takes path, virtual or auto",
                            found.addressing));
  }
  require_plain(found.endpoint, "endpoint");
  require_plain(found.region, "region");
  return found;
}

Credentials Profile::credentials() const {
  Credentials found = credentials_;
  std::string source = "the environment";
  for (const std::string& path : {credentials_path_, config_path_}) {
    if (!found.access_key.empty() || !found.secret_key.empty()) break;
    Section file = read_section(path, name_);
    found = {file["aws_access_key_id"], file["aws_secret_access_key"], file["aws_session_token"]};
    source = path;
  }
  if (found.access_key.empty() && found.secret_key.empty()) {
    throw Error::refused(EACCES,
                         fmt::format("there are no credentials; set AWS_ACCESS_KEY_ID and "
                                     "AWS_SECRET_ACCESS_KEY, or give the profile \"{}\" keys in {}",
                                     name_, credentials_path_));
  }
  if (found.access_key.empty() || found.secret_key.empty()) {
    throw Error::refused(EACCES, fmt::format("{} has only one of AWS_ACCESS_KEY_ID and "
                                             "AWS_SECRET_ACCESS_KEY; add the other",
                                             source));
  }
  require_plain(found.access_key, "access key in " + source);
  require_plain(found.secret_key, "secret key in " + source);
  require_plain(found.session_token, "session token in " + source);
  return found;
}

}  // namespace dictfs::store::remote
