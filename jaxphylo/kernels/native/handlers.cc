// The bridge to jax.ffi. It loops over the axes that vmap added, so kernels handle one item.
#include <atomic>
#include <vector>

#include "call.h"
#include "export.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using namespace jaxphylo;

namespace {

constexpr size_t kMostBatchAxes = 8;

// Chains in lockstep overflow the nearest cache, so each call on them starts where the last ended.
bool runs_backwards(Kernel kernel) {
  static thread_local bool backwards = false;
  return kernel == revise && (backwards = !backwards);
}

// Threads share a batch of whole trees, or of parts, if there are enough. Otherwise they share each one's sites.
bool is_worth_threads(Kernel kernel, const Array* arrays, int64_t items) {
  const bool is_whole_tree = kernel == prune || kernel == prune_gradient || kernel == prune_hessian;
  return is_whole_tree && thread_count() > 1 && items >= 2 * thread_count() && items < 1 << 30 && items * arrays[0].bytes() >= 1 << 16;
}

ffi::Error no_tree() { return ffi::Error::InvalidArgument("jaxphylo: these index arrays are not a tree: each child must precede its parent"); }

// `rank` is the first result's rank without vmap; an input's batch axis has length 1 if shared.
template <Kernel kernel>
ffi::Error over_batch(ffi::RemainingArgs args, ffi::RemainingRets results, int32_t rank,
                      int32_t options) {
  const size_t count = args.size() + results.size();
  const auto shape = results.get<ffi::AnyBuffer>(0).value()->dimensions();
  const size_t axes = shape.size() - rank;
  if (axes > kMostBatchAxes)
    return ffi::Error::InvalidArgument("jaxphylo: more than 8 nested batch axes");

  static thread_local std::vector<Array> array_space;
  static thread_local std::vector<int64_t> stride_space;
  array_space.resize(count), stride_space.resize(count * axes);
  Array* const arrays = array_space.data();
  int64_t* strides[kMostBatchAxes];
  for (size_t axis = 0; axis < axes; ++axis) strides[axis] = stride_space.data() + axis * count;
  for (size_t a = 0; a < count; ++a) {
    const ffi::AnyBuffer buffer = a < args.size()
                                      ? args.get<ffi::AnyBuffer>(a).value()
                                      : *results.get<ffi::AnyBuffer>(a - args.size()).value();
    const auto dims = buffer.dimensions();
    const int item_bytes = static_cast<int>(ffi::ByteWidth(buffer.element_type()));
    arrays[a] = {static_cast<char*>(buffer.untyped_data()), dims.begin() + axes, item_bytes, int(dims.size() - axes)};
    int64_t bytes = item_bytes;
    for (size_t axis = dims.size(); axis-- > 0;) {
      if (axis < axes) strides[axis][a] = dims[axis] == 1 ? 0 : bytes;
      bytes *= dims[axis];
    }
  }

  int64_t items = 1, index[kMostBatchAxes] = {};
  const bool backwards = runs_backwards(kernel);
  for (size_t axis = 0; axis < axes; ++axis) {
    items *= shape[axis];
    for (size_t a = 0; a < count && backwards; ++a) {
      arrays[a].data += (shape[axis] - 1) * strides[axis][a];
      strides[axis][a] *= -1;
    }
  }
  const auto run = [&](const Array* own, int64_t item) {
    return kernel({own, own + args.size(), int(args.size()), int(results.size()), options, item});
  };
  if (is_worth_threads(kernel, arrays, items)) {
    std::atomic<bool> are_trees = true;
    in_parallel(items, [&](int item) {
      std::vector<Array> own(arrays, arrays + count);
      for (int64_t axis = axes, rest = item; axis--; rest /= shape[axis])
        for (size_t a = 0; a < count; ++a) own[a].data += rest % shape[axis] * strides[axis][a];
      if (!run(own.data(), item)) are_trees = false;
    });
    return are_trees ? ffi::Error::Success() : no_tree();
  }
  for (int64_t item = 0; item < items; ++item) {
    if (!run(arrays, item)) return no_tree();
    for (size_t axis = axes; axis-- > 0;) {
      const bool wraps = ++index[axis] == shape[axis];
      const int64_t steps = wraps ? 1 - shape[axis] : 1;
      for (size_t a = 0; a < count; ++a) arrays[a].data += steps * strides[axis][a];
      if (!wraps) break;
      index[axis] = 0;
    }
  }
  return ffi::Error::Success();
}

}  // namespace

#define HANDLER(name)                                          \
  EXPORT XLA_FFI_Error* jaxphylo_##name(XLA_FFI_CallFrame*);   \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxphylo_##name, over_batch<name>, \
                                ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<int32_t>("rank").Attr<int32_t>("options"))

HANDLER(prune);
HANDLER(prune_gradient);
HANDLER(prune_hessian);
HANDLER(prune_dense);
HANDLER(prune_sitewise);
HANDLER(evolve);
HANDLER(revise);
HANDLER(whole_tree);
HANDLER(branch_derivatives);
HANDLER(room);
HANDLER(sweep_curvature);
HANDLER(sweep_quartets);
HANDLER(sweep_walks);
HANDLER(sweep_guided);
HANDLER(sweep_rogues);
HANDLER(sweep_jumps);
HANDLER(sweep_ascent);
HANDLER(sweep_dated);
HANDLER(count_changes);
HANDLER(total_changes);
HANDLER(sankoff);
HANDLER(block_cost);
HANDLER(climb);
HANDLER(insertion_costs);
HANDLER(best_reconnections);
HANDLER(postorder);
HANDLER(clade_sums);
HANDLER(quartet_counts);
