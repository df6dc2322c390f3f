// Opening a store that another process may hold.
#pragma once

#include <memory>
#include <string>

namespace dictfs::store {
class Store;
struct OpenOptions;
}  // namespace dictfs::store

namespace dictfs::tools {

// Tells a store or an image from a folder or file of the user's, even a folder with a file called
// "format". Never throws.
bool has_store_files(const std::string& folder);

// False if another process's lock stands in the way of this one.
bool is_free(const std::string& path, bool exclusive);

// Returns when the store's lock can be had, which takes a while if its holder has been unmounted
// and is making its last commit. For any other holder, throws a refusal (EBUSY) that names it.
// Also explains a path that is a mount and not a store.
void wait_until_free(const std::string& path, bool exclusive);

// wait_until_free(), and then the store. A writer must close() it.
std::unique_ptr<store::Store> open_store(const std::string& path, const store::OpenOptions& open);

// create_store(), with a plain message when the parent folder is missing.
void make_store(const std::string& path, const std::string& default_options);
// Returns whether it made one.
bool make_store_if_vacant(const std::string& path);

}  // namespace dictfs::tools
