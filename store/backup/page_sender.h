// Puts pages into a stream, with the dictionaries and bases that they need before them.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <unordered_map>

#include "store/backup/parent_search.h"
#include "store/backup/stream.h"

namespace dictfs::store {

// Records travel as they are stored. A page whose record has moved, is damaged or needs what cannot
// be sent is read like any other and encoded anew, so upkeep may go on meanwhile.
class PageSender {
 public:
  // With `checks_assumed`, a page is not taken for delivered unless it can be read.
  PageSender(Store& store, stream::Writer& out, bool checks_assumed)
      : store_(store), out_(out), checks_assumed_(checks_assumed) {}

  // First, for each page of the rows that are to be sent, and of those that have been.
  void want(PageRef page) { runs_[page.run()].wanted |= slot_of(page); }
  void assume_delivered(PageRef page) { runs_[page.run()].assumed |= slot_of(page); }
  // Then, for an incremental stream: finds out what need not be sent.
  void plan(ParentSearch search, const ProgressCallback& progress);

  // Sends the page unless the receiver has it, and with it the other wanted ones of its run.
  // Returns why not, if it is damaged.
  std::optional<std::string> deliver(PageRef page);

 private:
  struct RunState {
    SlotSet wanted = 0;
    SlotSet assumed = 0;
    SlotSet delivered = 0;
  };
  // A run's records on their way into one frame.
  struct Parcel {
    RunId id;
    Run run;
    Bytes hooks;
    std::map<size_t, Bytes> records;  // By first slot.
  };

  Parcel open_parcel(RunId id);
  SlotSet delivered(RunId id);
  SlotSet send_bases(const Parcel& parcel, SlotSet slots);
  void pack(Parcel& parcel, SlotSet slots, bool with_bases);
  bool pack_as_stored(Parcel& parcel, Run::Group group, ByteView stored);
  void pack_anew(Parcel& parcel, SlotSet slots);
  void write(const Parcel& parcel);
  bool send_dictionary(DictionaryId id);
  void write_dictionary(const codecs::Dictionary& dictionary);
  PageSet undelivered(const PageSet& pages) const;
  void choose_dictionaries(const PageSet& pages);

  Store& store_;
  stream::Writer& out_;
  const bool checks_assumed_;
  std::unordered_map<RunId, RunState> runs_;
  std::optional<ParentSearch> search_;
  std::map<DictionaryId, bool> dictionaries_;  // True if sent, false if to be done without.
  std::map<uint64_t, std::string> damage_;     // By page name.
};

}  // namespace dictfs::store
