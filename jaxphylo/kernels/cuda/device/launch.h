// The one parameter of every kernel: a call's buffers, and the batch over which it runs.
#pragma once
// It is included after a standard.h.

namespace jaxphylo {

constexpr int kMostAxes = 8, kMostRank = 4;

struct Buffer {
  char* data;
  int64_t dims[kMostRank], bytes;  // of one item
  int16_t rank, item_bytes;
  int32_t axes;  // a bit for each batch axis that it has; along the others it is shared
};

// A kernel declares room for the buffers that it gets, and the driver copies just that much.
template <int kBuffers>
struct LaunchOf {
  char* workspace;
  int64_t workspace_bytes;  // for each block
  char* boards;  // one of `board_bytes` for each item, all 0 at first, if blocks share items
  int64_t board_bytes;
  int32_t members, shared_results;  // the blocks that share an item, and its last results that they all write
  int32_t shared_bytes, options, inputs, results, items, axes, extents[kMostAxes];
  Buffer buffers[kBuffers];
};

// As cuLaunchKernel: the kernel, the grid, the block, shared bytes, the stream, the parameters.
using LaunchFunction = int(void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*, void**, void**);

// As cuLaunchCooperativeKernel, which starts all blocks at once, so that they may wait for each other.
using CooperativeLaunchFunction = int(void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*, void**);

// What an emulated thread knows in place of threadIdx, blockIdx and gridDim.
struct EmulatedThread {
  int index, block, blocks;
  char* shared;
};

}  // namespace jaxphylo
