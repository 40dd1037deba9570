// For sanitizers.py: writes a launch to a file, or runs one from a file with each buffer on its own.
#include <fstream>

#include "../native/standard.h"
#include "device/launch.h"

using namespace jaxphylo;
using Launch = LaunchOf<64>;

static size_t whole_size(const Launch& launch, const Buffer& buffer) {
  size_t bytes = buffer.bytes;
  EACH(axis, launch.axes) bytes *= buffer.axes >> axis & 1 ? launch.extents[axis] : 1;
  return bytes;
}

struct Header {
  int blocks, threads;
  Launch launch;
};

#ifdef RECORD

extern "C" void record(const char* path, int blocks, int threads, const Launch** parameters) {
  const Header header{blocks, threads, *parameters[0]};
  const Launch& launch = header.launch;
  std::ofstream file(path, std::ios::binary);
  file.write(reinterpret_cast<const char*>(&header), sizeof header);
  EACH(i, launch.inputs + launch.results) file.write(launch.buffers[i].data, whole_size(launch, launch.buffers[i]));
}

#else

extern "C" void kernel(const Launch&);
extern "C" LaunchFunction jaxphylo_emulated_launch;
extern "C" CooperativeLaunchFunction jaxphylo_emulated_launch_together;

int main(int, char** arguments) {
  Header header;
  Launch& launch = header.launch;
  std::ifstream file(arguments[1], std::ios::binary);
  file.read(reinterpret_cast<char*>(&header), sizeof header);
  std::vector<std::vector<char>> buffers;
  EACH(i, launch.inputs + launch.results) {
    std::vector<char>& own = buffers.emplace_back(whole_size(launch, launch.buffers[i]));
    file.read(launch.buffers[i].data = own.data(), own.size());
  }
  launch.workspace = buffers.emplace_back(header.blocks * launch.workspace_bytes).data();
  void* parameters[] = {&launch};
  if (launch.members > 1) {
    launch.boards = buffers.emplace_back(launch.items * launch.board_bytes).data();
    return !file || jaxphylo_emulated_launch_together(reinterpret_cast<void*>(kernel), header.blocks, 1, 1, header.threads, 1, 1,
                                                      launch.shared_bytes, nullptr, parameters);
  }
  return !file || jaxphylo_emulated_launch(reinterpret_cast<void*>(kernel), header.blocks, 1, 1, header.threads, 1, 1,
                                           launch.shared_bytes, nullptr, parameters, nullptr);
}

#endif
