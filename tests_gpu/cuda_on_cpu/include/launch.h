// What the driver and a compiled kernel agree on.
#pragma once
struct dim3 {
  unsigned x, y, z;
};
struct coc_launch {
  dim3 grid, block;
  void** arguments;
};
constexpr unsigned COC_SHARED = 49152;  // bytes of dynamic shared memory
extern "C" void coc_barrier(int whole_block);
extern "C" void coc_run_block(void (*body)(void**), const coc_launch*, dim3* index);
