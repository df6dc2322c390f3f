// The zstd library with its advanced interface, and an owner for each of its handles.
#pragma once

// Dictionaries held by reference and explicit table sizes are only in this part of the interface.
// zstd allows it only with static linking, which meson.build sees to. No stored byte depends on it.
#define ZSTD_STATIC_LINKING_ONLY
#include <zdict.h>
#include <zstd.h>

#include <memory>
#include <new>

namespace dictfs::codecs {

struct ZstdDeleter {
  void operator()(ZSTD_CCtx* context) const { ZSTD_freeCCtx(context); }
  void operator()(ZSTD_DCtx* context) const { ZSTD_freeDCtx(context); }
  void operator()(ZSTD_CDict* tables) const { ZSTD_freeCDict(tables); }
  void operator()(ZSTD_DDict* tables) const { ZSTD_freeDDict(tables); }
};

template <typename Handle>
using ZstdPtr = std::unique_ptr<Handle, ZstdDeleter>;

// Takes over what a ZSTD_create function returned.
template <typename Handle>
ZstdPtr<Handle> own(Handle* handle) {
  if (handle == nullptr) throw std::bad_alloc();
  return ZstdPtr<Handle>(handle);
}

inline bool zstd_failed(size_t result) {
  return ZSTD_isError(result) != 0;
}

// The calling thread's decoding context.
inline ZSTD_DCtx* thread_zstd_decoder() {
  thread_local const ZstdPtr<ZSTD_DCtx> context = own(ZSTD_createDCtx());
  return context.get();
}

}  // namespace dictfs::codecs
