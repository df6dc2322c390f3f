#pragma once

#include "store/remote/chain.h"
#include "store/remote/uploader.h"
#include "store/upkeep/parts.h"

namespace dictfs::store::remote {

// Puts a state of the store into the bucket: its segments, rows and buffered pages, and last a
// manifest. Writers go on meanwhile. For one thread at a time.
class Publisher {
 public:
  struct Parts {
    const UpkeepParts& store;
    Directory& directory;
    TieredSegments& segments;
    Vault& vault;
    Uploader& uploader;
    WorkerPool& workers;
    Ledger& ledger;
    Chain& chain;
  };
  explicit Publisher(const Parts& parts) : parts_(parts) {}

  // The store at one instant. Nothing that it needs is lost for as long as it lives.
  struct Cut {
    Stamp stamp;
    Superblock superblock;
    std::vector<BufferedPage> pages;
    std::map<SegmentId, SegmentInfo> unsealed;
    uint64_t change_count = 0;
    std::shared_ptr<void> pin;
  };
  Cut cut();
  // Makes no manifest if the last one holds the same. The caller saves the ledger afterwards.
  void publish(const Cut& cut);

 private:
  using Rows = std::map<SegmentId, SegmentInfo>;

  Rows segment_rows(const Cut& cut);
  SegmentParts put_segments(const Cut& cut, const Rows& rows);
  Objects put_indexes(const SegmentParts& segments);
  Objects put_log(const LogMarks& marks);
  Objects put_pages(std::span<const BufferedPage> pages);

  const Parts parts_;
};

// Rises with every change, to a row or to a buffered page.
uint64_t change_count_of(const UpkeepParts& store);

}  // namespace dictfs::store::remote
