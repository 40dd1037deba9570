// Parsimony scores. The inputs are the children, and then those of chunk.h, which are never batched.
#include "chunk.h"
#include "topology.h"

namespace jaxphylo {

// Result: counters [(steps, regions), digits, chunks].
bool count_changes(const Call& call) {
  const int taxa = call.in[0].dim(0) + 1;
  if (!is_postorder(call.in[0].as<int32_t>(), taxa)) return false;
  each_chunk(call.in[0].as<int32_t>(), taxa, call.in + 1, call.item > 0, [&](const Chunk& chunk, int index) {
    chunk.count(reinterpret_cast<Plane*>(call.out[0].data) + index, call.out[0].dim(1), call.in[2].dim(0));
  });
  return true;
}

bool total_changes(const Call& call) {
  const int taxa = call.in[0].dim(0) + 1;
  if (!is_postorder(call.in[0].as<int32_t>(), taxa)) return false;
  add_changes(call.in[0].as<int32_t>(), taxa, call.in + 1, call.item > 0, call.out[0].as<int32_t>());
  return true;
}

}  // namespace jaxphylo
