// The CUDA runtime: two devices whose memory is the host's. All work is done when it is issued.
#include <sys/mman.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>

#include "common.h"

namespace {
constexpr int DEVICES = 2, INVALID = 1, NO_MEMORY = 2, NO_DEVICE = 101, UNSUPPORTED = 801;
constexpr size_t CAPACITY = size_t(64) << 30, MOST_POISONED = size_t(64) << 20;
struct Block {
  size_t size;
  int device;
};
struct Stream {
  unsigned flags;
  int device;
};
auto& blocks = *new std::map<const char*, Block>;  // never destroyed: CuPy frees during exit
auto& trace = *new std::string;
std::mutex guard;
size_t used[DEVICES];
bool tracing;
thread_local int device;

const Block* owner(const void* pointer, size_t bytes) {
  std::lock_guard lock(guard);
  auto after = blocks.upper_bound(static_cast<const char*>(pointer));
  if (after == blocks.begin()) return nullptr;
  auto& [start, block] = *--after;
  return static_cast<const char*>(pointer) + bytes <= start + block.size ? &block : nullptr;
}

int copy(void* to, const void* from, size_t size, void* stream) {
  if (!size) return 0;
  bool to_device = owner(to, size), from_device = owner(from, size);
  note("copy", from_device ? (to_device ? "d2d" : "d2h") : (to_device ? "h2d" : "h2h"), size,
       stream);
  memmove(to, from, size);
  return 0;
}
}  // namespace

int current_device() { return device; }

void note(const char* kind, const std::string& name, long long size, void* stream) {
  if (!tracing) return;
  std::lock_guard lock(guard);
  trace += kind + (" " + name) + " " + std::to_string(size) + " " + std::to_string(device) + " " +
           std::to_string(uintptr_t(stream)) + "\n";
}

bool resident(const void* pointer, size_t bytes) {
  auto block = bytes ? owner(pointer, bytes) : nullptr;
  if (!bytes || (block && block->device == device)) return true;
  fprintf(stderr, "cuda_on_cpu: %zu bytes at %p are not on device %d\n", bytes, pointer, device);
  return false;
}

extern "C" void coc_trace(int on) { tracing = on; }
extern "C" void coc_note(const char* kind, const char* name, long long n) { note(kind, name, n); }
extern "C" const char* coc_take_trace() {
  static std::string taken;
  std::lock_guard lock(guard);
  taken.swap(trace);
  trace.clear();
  return taken.c_str();
}
API coc_unsupported() { return UNSUPPORTED; }

int cuda_version = 13000;
extern "C" void coc_set_version(int version) { cuda_version = version; }

extern "C" const char* cudaGetErrorName(int error) {
  return error == NO_MEMORY     ? "cudaErrorMemoryAllocation"
         : error == NO_DEVICE   ? "cudaErrorInvalidDevice"
         : error == UNSUPPORTED ? "cudaErrorNotSupported"
                                : "cudaErrorInvalidValue";
}
extern "C" const char* cudaGetErrorString(int) { return "reported by cuda_on_cpu"; }
API cudaGetLastError() { return 0; }
API cudaDriverGetVersion(int* version) {
  *version = cuda_version;
  return 0;
}
API cudaRuntimeGetVersion(int* version) {
  *version = cuda_version;
  return 0;
}
API cudaGetDeviceCount(int* count) {
  *count = DEVICES;
  return 0;
}
API cudaGetDevice(int* index) {
  *index = device;
  return 0;
}
API cudaSetDevice(int index) {
  return index < 0 || index >= DEVICES ? NO_DEVICE : (device = index, 0);
}
API cudaDeviceCanAccessPeer(int* can, int, int) {
  *can = 0;
  return 0;
}
API cudaDeviceSynchronize() {
  note("sync", "device", 0);
  return 0;
}

API cudaDeviceGetAttribute(int* value, int attribute, int) {
  static const std::map<int, int> known = {{1, 1024},       {2, 1024},  {3, 1024},  {4, 64},
                                           {5, 2147483647}, {6, 65535}, {7, 65535}, {8, 49152},
                                           {10, 32},        {16, 108},  {39, 2048}, {41, 1},
                                           {75, 8},         {76, 0}};  // an sm_80
  auto found = known.find(attribute);
  *value = found == known.end() ? 0 : found->second;
  return 0;
}

// The start of cudaDeviceProp, which is the same in CUDA 12 and 13. The rest is left zero.
struct Properties {
  char name[256], identity[32];
  size_t memory, shared;
  int registers, warp;
  size_t pitch;
  int threads, block[3], grid[3];
  char rest[650];
};
API cudaGetDeviceProperties(Properties* out, int) {
  *out = {"cuda_on_cpu",
          {},
          CAPACITY,
          49152,
          65536,
          32,
          0,
          1024,
          {1024, 1024, 64},
          {2147483647, 65535, 65535}};
  return 0;
}
API cudaGetDeviceProperties_v2(Properties* out, int index) {
  return cudaGetDeviceProperties(out, index);
}

API cudaMalloc(void** pointer, size_t size) {
  *pointer = nullptr;
  if (!size) return 0;
  if (size > CAPACITY - used[device]) return NO_MEMORY;
  void* start =
      mmap(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (start == MAP_FAILED) return NO_MEMORY;
  if (size <= MOST_POISONED) memset(start, 0xff, size);  // NaN in every floating type
  note("malloc", "device", size);
  std::lock_guard lock(guard);
  blocks[static_cast<char*>(start)] = {size, device};
  used[device] += size;
  *pointer = start;
  return 0;
}

API cudaFree(void* pointer) {
  if (!pointer) return 0;
  note("free", "device", 0);
  std::lock_guard lock(guard);
  auto found = blocks.find(static_cast<char*>(pointer));
  if (found == blocks.end()) return INVALID;
  munmap(pointer, found->second.size);
  used[found->second.device] -= found->second.size;
  blocks.erase(found);
  return 0;
}

API cudaHostAlloc(void** pointer, size_t size, unsigned) {
  note("malloc", "pinned", size);
  return posix_memalign(pointer, 512, size) ? NO_MEMORY : 0;
}
API cudaFreeHost(void* pointer) {
  free(pointer);
  return 0;
}
API cudaMemGetInfo(size_t* room, size_t* total) {
  *room = CAPACITY - used[device];
  *total = CAPACITY;
  return 0;
}

struct PointerAttributes {
  int type, device;
  const void *on_device, *on_host;
};
API cudaPointerGetAttributes(PointerAttributes* out, const void* pointer) {
  auto block = owner(pointer, 1);
  *out = block ? PointerAttributes{2, block->device, pointer, 0}
               : PointerAttributes{0, -2, 0, pointer};
  return 0;
}

API cudaMemcpyAsync(void* to, const void* from, size_t size, int, void* stream) {
  return copy(to, from, size, stream);
}
API cudaMemcpy(void* to, const void* from, size_t size, int) {
  copy(to, from, size, 0);
  note("sync", "memcpy", 0);
  return 0;
}
API cudaMemcpyPeer(void* to, int, const void* from, int, size_t size) {
  return copy(to, from, size, 0);
}
API cudaMemcpyPeerAsync(void* to, int, const void* from, int, size_t size, void* stream) {
  return copy(to, from, size, stream);
}
API cudaMemsetAsync(void* to, int value, size_t size, void* stream) {
  if (!resident(to, size)) return INVALID;
  note("memset", "device", size, stream);
  memset(to, value, size);
  return 0;
}
API cudaMemset(void* to, int value, size_t size) { return cudaMemsetAsync(to, value, size, 0); }

API cudaStreamCreateWithFlags(Stream** stream, unsigned flags) {
  *stream = new Stream{flags, device};
  return 0;
}
API cudaStreamCreateWithPriority(Stream** stream, unsigned flags, int) {
  return cudaStreamCreateWithFlags(stream, flags);
}
API cudaStreamCreate(Stream** stream) { return cudaStreamCreateWithFlags(stream, 0); }
API cudaStreamGetFlags(Stream* stream, unsigned* flags) {
  *flags = uintptr_t(stream) > 2 ? stream->flags : 0;
  return 0;
}
API cudaStreamDestroy(Stream* stream) {
  delete stream;
  return 0;
}
API cudaStreamSynchronize(void* stream) {
  note("sync", "stream", 0, stream);
  return 0;
}
API cudaStreamQuery(void*) { return 0; }
API cudaStreamWaitEvent(void*, void*, unsigned) { return 0; }
API cudaStreamIsCapturing(void*, int* status) {
  *status = 0;
  return 0;
}
API cudaEventCreateWithFlags(char** event, unsigned) {
  *event = new char;
  return 0;
}
API cudaEventCreate(char** event) {
  *event = new char;
  return 0;
}
API cudaEventDestroy(char* event) {
  delete event;
  return 0;
}
API cudaEventRecord(void*, void*) { return 0; }
API cudaEventQuery(void*) { return 0; }
API cudaEventSynchronize(void*) {
  note("sync", "event", 0);
  return 0;
}
