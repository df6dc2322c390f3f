#pragma once

#include "store/data/flusher.h"

namespace dictfs::store {

// The parts of an open store that upkeep works on.
struct UpkeepParts {
  const SegmentTarget& segments;
  const EditTarget& target;
  Metadata& metadata;
  Health& health;
  WriteBuffer& buffer;
  Committer& committer;
  Admission& admission;
  SegmentWriter& log;
  SegmentReader& reader;
  DictionaryDirectory& dictionaries;
  PageLoader& loader;
  SimilarIndex& similar;
  WindowEncoder& encoder;
  Flusher& flusher;
  WorkerPool& workers;
  const StoreOptions& options;
};

}  // namespace dictfs::store
