// The bridge from jax.ffi to a kernel, on XLA's stream. It needs no CUDA header: Python supplies
// the driver's launch function and each kernel's handle, or else the emulator's.
#include <map>
#include <mutex>
#include <string>

#include "../native/standard.h"
#include "device/launch.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using namespace jaxphylo;

namespace {

constexpr int kMostBuffers = 576;  // which fit the 32,764 bytes that a kernel's parameters may take

struct Loaded {
  LaunchFunction* launch;
  CooperativeLaunchFunction* launch_together;
  void* handle;
};
// It compiles the kernel of that name, and returns null, or else the text of an error.
using Loader = const char*(const char* name, Loaded*);
Loader* loader;

// Programs hold names, not handles, so that they can be stored.
ffi::ErrorOr<Loaded> find(const std::string& name) {
  static std::mutex mutex;
  static std::map<std::string, Loaded> known;
  const std::lock_guard<std::mutex> lock(mutex);
  Loaded& loaded = known[name];
  if (loaded.handle) return loaded;
  const char* error = loader(name.c_str(), &loaded);
  if (loaded.handle) return loaded;
  return ffi::Unexpected(ffi::Error::Internal(error ? error : "jaxphylo: loading " + name + " was interrupted"));
}

bool describe(const ffi::AnyBuffer& from, int axes, Buffer& to) {
  const auto dims = from.dimensions();
  const int item_bytes = int(ffi::ByteWidth(from.element_type())), rank = int(dims.size()) - axes;
  if (rank > kMostRank) return false;
  to = {static_cast<char*>(from.untyped_data()), {}, item_bytes, int16_t(rank), int16_t(item_bytes), 0};
  for (int axis = 0; axis < axes; ++axis) to.axes |= (dims[axis] != 1) << axis;
  for (int axis = 0; axis < rank; ++axis) to.bytes *= to.dims[axis] = dims[axes + axis];
  return true;
}

// Every buffer has `axes` batch axes in front, but for the last result: [blocks, bytes] of workspace.
// If several `members` share each item, the last input is their boards, and the last result but one overwrites it.
ffi::Error on_stream(void* stream, ffi::RemainingArgs inputs, ffi::RemainingRets results, std::string_view kernel,
                     int32_t axes, int32_t threads, int32_t shared_bytes, int32_t options, int32_t members, int32_t shared_results) {
  static thread_local LaunchOf<kMostBuffers> launch;
  const int has_boards = members > 1, in = int(inputs.size()) - has_boards, out = int(results.size()) - 1 - has_boards;
  if (axes > kMostAxes || in + out > kMostBuffers) return ffi::Error::InvalidArgument("jaxphylo: too many batch axes or kinds of parts");
  const ffi::AnyBuffer workspace = *results.get<ffi::AnyBuffer>(out + has_boards).value(), boards = *results.get<ffi::AnyBuffer>(out).value();
  launch.boards = static_cast<char*>(boards.untyped_data()), launch.board_bytes = boards.dimensions()[1];
  launch.members = members, launch.shared_results = shared_results;
  launch.workspace = static_cast<char*>(workspace.untyped_data()), launch.workspace_bytes = workspace.dimensions()[1];
  launch.shared_bytes = shared_bytes, launch.options = options, launch.inputs = in, launch.results = out;
  launch.axes = axes, launch.items = 1;
  for (int axis = 0; axis < axes; ++axis)
    launch.items *= launch.extents[axis] = int32_t(results.get<ffi::AnyBuffer>(0).value()->dimensions()[axis]);
  for (int i = 0; i < in + out; ++i)
    if (!describe(i < in ? inputs.get<ffi::AnyBuffer>(i).value() : *results.get<ffi::AnyBuffer>(i - in).value(), axes, launch.buffers[i]))
      return ffi::Error::InvalidArgument("jaxphylo: an array has too many axes");
  if (!launch.items) return ffi::Error::Success();

  const ffi::ErrorOr<Loaded> loaded = find(std::string(kernel));
  if (loaded.has_error()) return loaded.error();
  void* parameters[] = {&launch};
  const unsigned blocks = workspace.dimensions()[0];
  const int status = has_boards ? loaded->launch_together(loaded->handle, blocks, 1, 1, threads, 1, 1, shared_bytes, stream, parameters)
                                : loaded->launch(loaded->handle, blocks, 1, 1, threads, 1, 1, shared_bytes, stream, parameters, nullptr);
  if (!status) return ffi::Error::Success();
  return ffi::Error::Internal("jaxphylo: launching " + std::string(kernel) + " gave CUDA error " + std::to_string(status));
}

ffi::Error on_host(ffi::RemainingArgs inputs, ffi::RemainingRets results, std::string_view kernel, int32_t axes,
                   int32_t threads, int32_t shared_bytes, int32_t options, int32_t members, int32_t shared_results) {
  return on_stream(nullptr, inputs, results, kernel, axes, threads, shared_bytes, options, members, shared_results);
}

template <class Binding>
auto with_arguments(Binding binding) {
  return std::move(binding).RemainingArgs().RemainingRets().template Attr<std::string_view>("kernel")
      .template Attr<int32_t>("axes").template Attr<int32_t>("threads").template Attr<int32_t>("shared_bytes")
      .template Attr<int32_t>("options").template Attr<int32_t>("members").template Attr<int32_t>("shared_results");
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxphylo_on_stream, on_stream, with_arguments(ffi::Ffi::Bind().Ctx<ffi::PlatformStream<void*>>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxphylo_on_host, on_host, with_arguments(ffi::Ffi::Bind()));
extern "C" void jaxphylo_set_loader(Loader* function) { loader = function; }
#pragma GCC visibility pop
