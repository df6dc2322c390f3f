#include "store/segments/parity.h"

#include <isa-l/erasure_code.h>

#include <algorithm>

#include "base/error.h"

namespace dictfs::store {
namespace {

constexpr size_t kTableBytesPerFactor = 32;

// Row i makes shard i from the data shards.
Bytes coding_matrix(size_t data_shards, size_t all_shards) {
  DICTFS_ASSERT(data_shards > 0 && all_shards <= kMaxShards);
  Bytes matrix(all_shards * data_shards);
  gf_gen_cauchy1_matrix(matrix.data(), static_cast<int>(all_shards), static_cast<int>(data_shards));
  return matrix;
}

Bytes tables_for(size_t columns, MutableBytes rows) {
  Bytes tables(rows.size() * kTableBytesPerFactor);
  ec_init_tables(static_cast<int>(columns), static_cast<int>(rows.size() / columns), rows.data(),
                 tables.data());
  return tables;
}

}  // namespace

ParityEncoder::ParityEncoder(size_t data_shards, std::span<const MutableBytes> parity)
    : data_shards_(data_shards) {
  for (const MutableBytes shard : parity) parity_.push_back(shard.data());
  Bytes matrix = coding_matrix(data_shards, data_shards + parity.size());
  tables_ = tables_for(data_shards, MutableBytes(matrix).subspan(data_shards * data_shards));
}

void ParityEncoder::add(size_t index, ByteView shard) {
  ec_encode_data_update(static_cast<int>(shard.size()), static_cast<int>(data_shards_),
                        static_cast<int>(parity_.size()), static_cast<int>(index), tables_.data(),
                        const_cast<uint8_t*>(shard.data()), parity_.data());
}

void recover_shards(std::span<const MutableBytes> shards, size_t data_shards,
                    std::span<const size_t> lost) {
  DICTFS_ASSERT(lost.size() <= shards.size() - data_shards);
  if (lost.empty()) return;
  const Bytes matrix = coding_matrix(data_shards, shards.size());
  const auto row_of = [&](size_t shard) {
    return ByteView(matrix).subspan(shard * data_shards, data_shards);
  };
  Bytes kept;
  std::vector<uint8_t*> sources;
  for (size_t shard = 0; sources.size() < data_shards; ++shard) {
    if (std::ranges::count(lost, shard) > 0) continue;
    sources.push_back(shards[shard].data());
    std::ranges::copy(row_of(shard), std::back_inserter(kept));
  }
  Bytes inverse(kept.size());
  const int singular = gf_invert_matrix(kept.data(), inverse.data(), static_cast<int>(data_shards));
  DICTFS_ASSERT(singular == 0);  // No choice of a Cauchy matrix's rows is.

  Bytes rows(lost.size() * data_shards);
  std::vector<uint8_t*> targets;
  for (const size_t shard : lost) {
    const auto row = MutableBytes(rows).subspan(targets.size() * data_shards, data_shards);
    for (size_t i = 0; i < data_shards; ++i) {
      for (size_t j = 0; j < data_shards; ++j)
        row[j] ^= gf_mul(row_of(shard)[i], inverse[i * data_shards + j]);
    }
    targets.push_back(shards[shard].data());
  }
  Bytes tables = tables_for(data_shards, rows);
  ec_encode_data(static_cast<int>(shards[0].size()), static_cast<int>(data_shards),
                 static_cast<int>(lost.size()), tables.data(), sources.data(), targets.data());
}

}  // namespace dictfs::store
