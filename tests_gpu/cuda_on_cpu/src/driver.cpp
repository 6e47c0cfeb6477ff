// The driver and NVRTC. A "cubin" is a shared library of the host, and a GPU thread is a fiber.
#include <dlfcn.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <mutex>
#include <vector>

#include "../include/launch.h"
#include "common.h"

extern int cuda_version;

// Save the registers of one fiber, and go on in another (x86-64, System V).
extern "C" void coc_switch(void** from, void* to);
asm(".text; .hidden coc_switch; .globl coc_switch; coc_switch:"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
    "mov %rsp, (%rdi); mov %rsi, %rsp;"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");

namespace {
constexpr int INVALID = 1, BAD_IMAGE = 200, BAD_HANDLE = 400, NOT_FOUND = 500;
constexpr size_t STACK = 1 << 16, MOST_THREADS = 1024;
enum State { READY, AT_BARRIER, DONE };
struct Fiber {
  void* top;
  State state;
} fibers[MOST_THREADS], *running;
alignas(64) char stacks[MOST_THREADS][STACK + 192];  // the excess spreads them over the cache
void *scheduler, **thread_arguments;
void (*thread_body)(void**);
std::mutex one_kernel;

void pause_fiber(State state) {
  running->state = state;
  coc_switch(&running->top, scheduler);
}
void fiber_main() { thread_body(thread_arguments), pause_fiber(DONE); }

struct Module {
  void* library;
  int device;
};
struct Function {
  void (*entry)(const coc_launch*);
  std::string name;
  int device;
};
struct Program {
  std::string source, names, output;
};
int (*compiler)(Program*, const char* source, const char* options, const char* names);
}  // namespace

extern "C" void coc_barrier(int whole_block) { pause_fiber(whole_block ? AT_BARRIER : READY); }

// Run one block. Each warp goes on, lane by lane, until all its lanes wait for the block or end.
extern "C" void coc_run_block(void (*body)(void**), const coc_launch* launch, dim3* index) {
  dim3 shape = launch->block;
  unsigned count = shape.x * shape.y * shape.z, left = count;
  thread_body = body, thread_arguments = launch->arguments;
  for (unsigned i = 0; i < count; i++) {
    void** top = reinterpret_cast<void**>(stacks[i] + STACK) - 8;
    top[6] = reinterpret_cast<void*>(fiber_main);
    fibers[i] = {top, READY};
  }
  while (left) {
    for (unsigned warp = 0; warp < count; warp += 32)
      for (bool again = true; again;) {
        again = false;
        for (unsigned i = warp; i < warp + 32 && i < count; i++) {
          if (fibers[i].state != READY) continue;
          *index = shape.x == count
                       ? dim3{i, 0, 0}
                       : dim3{i % shape.x, i / shape.x % shape.y, i / shape.x / shape.y};
          running = fibers + i;
          coc_switch(&scheduler, running->top);
          again |= running->state == READY, left -= running->state == DONE;
        }
      }
    for (unsigned i = 0; i < count; i++)
      if (fibers[i].state == AT_BARRIER) fibers[i].state = READY;
  }
}

API cuGetErrorName(int error, const char** name) {
  *name = error == BAD_IMAGE    ? "CUDA_ERROR_INVALID_IMAGE"
          : error == BAD_HANDLE ? "CUDA_ERROR_INVALID_HANDLE"
          : error == NOT_FOUND  ? "CUDA_ERROR_NOT_FOUND"
                                : "CUDA_ERROR_INVALID_VALUE";
  return 0;
}
API cuGetErrorString(int, const char** text) {
  *text = "reported by cuda_on_cpu";
  return 0;
}
API cuCtxGetCurrent(intptr_t* context) {
  *context = 1 + current_device();
  return 0;
}
API cuCtxGetDevice(int* device) {
  *device = current_device();
  return 0;
}
API cuFuncGetAttribute(int* value, int attribute, void*) {
  *value = attribute ? 0 : MOST_THREADS;
  return 0;
}
API cuFuncSetAttribute(void*, int, int) { return 0; }
API cuModuleUnload(void*) { return 0; }

// The image is its length, in eight bytes, and then the library.
API cuModuleLoadData(Module** module, const char* image) {
  static int loaded;  // the loader knows a library by its path, so no path may come twice
  uint64_t size;
  memcpy(&size, image, 8);
  const char* folder = getenv("TMPDIR");
  std::string path =
      std::string(folder ? folder : "/tmp") + "/coc" + std::to_string(loaded++) + "XXXXXX";
  int file = mkstemp(path.data());
  if (file < 0) return BAD_IMAGE;
  void* library =
      write(file, image + 8, size) == ssize_t(size) ? dlopen(path.c_str(), RTLD_NOW) : nullptr;
  close(file), unlink(path.c_str());
  if (!library) {
    fprintf(stderr, "cuda_on_cpu: %s\n", dlerror());
    return BAD_IMAGE;
  }
  *module = new Module{library, current_device()};
  return 0;
}

API cuModuleGetFunction(Function** function, Module* module, const char* name) {
  void* entry = dlsym(module->library, ("coc_entry_" + std::string(name)).c_str());
  if (!entry) return NOT_FOUND;
  *function =
      new Function{reinterpret_cast<void (*)(const coc_launch*)>(entry), name, module->device};
  return 0;
}

API cuLaunchKernel(Function* function, unsigned gx, unsigned gy, unsigned gz, unsigned bx,
                   unsigned by, unsigned bz, unsigned shared, void* stream, void** arguments,
                   void**) {
  size_t threads = size_t(bx) * by * bz;
  if (!gx || !gy || !gz || gx >> 31 || gy > 65535 || gz > 65535) return INVALID;
  if (!threads || threads > MOST_THREADS || shared > COC_SHARED) return INVALID;
  if (function->device != current_device()) return BAD_HANDLE;
  note("kernel", function->name, threads * gx * gy * gz, stream);
  std::lock_guard lock(one_kernel);
  coc_launch launch{{gx, gy, gz}, {bx, by, bz}, arguments};
  function->entry(&launch);
  return 0;
}

extern "C" void coc_set_compiler(decltype(compiler) function) { compiler = function; }
extern "C" void coc_set_output(Program* program, const char* bytes, size_t size) {
  program->output.assign(bytes, size);
}

extern "C" const char* nvrtcGetErrorString(int) { return "NVRTC_ERROR_COMPILATION"; }
API nvrtcVersion(int* major, int* minor) {
  *major = cuda_version / 1000;
  *minor = cuda_version % 1000 / 10;
  return 0;
}
API nvrtcCreateProgram(Program** program, const char* source, const char*, int, void*, void*) {
  *program = new Program{source};
  return 0;
}
API nvrtcDestroyProgram(Program** program) {
  delete *program;
  return 0;
}
API nvrtcAddNameExpression(Program* program, const char* name) {
  program->names += name + std::string("\n");
  return 0;
}
API nvrtcGetLoweredName(Program*, const char* name, const char** lowered) {
  static thread_local std::string text;  // the expression in hexadecimal, as in compiler.py
  text = "x";
  for (; *name; name++)
    text += {"0123456789abcdef"[*name >> 4 & 15], "0123456789abcdef"[*name & 15]};
  *lowered = text.c_str();
  return 0;
}
API nvrtcCompileProgram(Program* program, int count, const char** options) {
  std::string lines;
  for (int i = 0; i < count; i++) lines += options[i] + std::string("\n");
  return compiler(program, program->source.c_str(), lines.c_str(), program->names.c_str()) ? 6 : 0;
}
#define OUTPUT(name)                                     \
  API nvrtcGet##name##Size(Program* p, size_t* size) {   \
    *size = p->output.size() + 1;                        \
    return 0;                                            \
  }                                                      \
  API nvrtcGet##name(Program* p, char* to) {             \
    memcpy(to, p->output.c_str(), p->output.size() + 1); \
    return 0;                                            \
  }
OUTPUT(PTX)
OUTPUT(CUBIN)
OUTPUT(ProgramLog)
