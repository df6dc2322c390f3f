#pragma once

#include <functional>

#include "store/commit/admission.h"

namespace dictfs::store {

// Recounts Inode::stored_bytes of the live files from their block maps, as is due once records have
// changed their lengths. `on_resized` hears of each file that changed, with no lock held.
void refresh_stored_sizes(Metadata& metadata, Admission& admission,
                          const std::function<void(InodeId)>& on_resized);

}  // namespace dictfs::store
