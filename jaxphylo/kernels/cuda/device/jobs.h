// The chain's code is that of the native back end. A block's first thread, the leader, runs it, and
// hands the work on sites to the others as jobs. The rest of its warp idles, so that no warp that
// works is divided.
#pragma once
#include "item.h"

namespace jaxphylo {

constexpr int kWarp = 32, kPhases = 3;
enum Job { kDismiss, kScore, kInsertions };

// The workers get three quarters of the workspace. Each of them carves it up anew for each job, and all alike.
INLINE Space take_workers_space(Space& space) { return space.part((space.far_end - space.far) / 64 * 48); }

// It returns when the job is done.
template <class Notice>
INLINE void post(Job job, const Notice& notice) {
  team().job = job, team().notice_of<Notice>() = notice;
  EACH(i, 1 + kPhases) barrier();
}

template <class Work>
INLINE void serve(Space space, Work work) {
  const int worker = thread_index() - kWarp;
  for (barrier(); team().job != kDismiss; barrier()) {
    EACH(phase, kPhases) {
      if (worker >= 0) work(space, phase, worker);
      barrier();
    }
  }
}

template <class Lead>
INLINE void lead(const Launch& launch, Space space, Lead run) {
  const int members = launch.members, member = block_index() % members;
  for (int index = block_index() / members; index < launch.items; index += block_count() / members) {
    const Item item{launch, index};
    team().start(space), team().group = {member, members, launch.boards + index * launch.board_bytes, 0};
    Array* const arrays = team().heap.take<Array>(launch.inputs + launch.results);
    EACH(i, launch.inputs + launch.results) arrays[i] = item[i];
    // Only the first block of a group edits the real tree and its records. The others edit copies.
    EACH(i, member ? launch.results - launch.shared_results : 0) {
      Array& result = arrays[launch.inputs + i];
      char* const copy = team().heap.take<char>(result.bytes());
      if (launch.shared_results && i == launch.results - launch.shared_results - 1) std::memcpy(copy, result.data, result.bytes());
      result.data = copy;
    }
    if (members > 1) team().group.meet();
    if (!run(Call{arrays, arrays + launch.inputs, launch.inputs, launch.results, launch.options, index}) && !member) item.fail();
  }
  team().job = kDismiss;
  barrier();
}

}  // namespace jaxphylo
