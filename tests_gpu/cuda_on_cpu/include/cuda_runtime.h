// CUDA's built-ins for a host compiler. Like NVRTC, it includes no library of C or C++.
#pragma once
#include <initializer_list>

#include "launch.h"

#define __CUDACC_VER_MAJOR__ 12
#define __CUDACC_VER_MINOR__ 0
#define NULL __null
#define __host__
#define __device__
#define __global__
#define __constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
#define __shared__ static __align__(16)
#define assert(condition) ((condition) ? void() : __builtin_trap())

typedef __SIZE_TYPE__ size_t;
typedef __PTRDIFF_TYPE__ ptrdiff_t;
extern "C" int printf(const char*, ...);
extern "C" void* memcpy(void*, const void*, size_t) noexcept;
extern "C" void* memset(void*, int, size_t) noexcept;

static dim3 threadIdx, blockIdx, blockDim, gridDim;
constexpr int warpSize = 32;
__shared__ char coc_shared[COC_SHARED];

// Integers count as double, as in <cmath>.
template <class T>
using coc_integer = decltype(T() % 1, double());
#define COC_UNARY(name)                                            \
  inline float name##f(float x) { return __builtin_##name##f(x); } \
  inline float name(float x) { return __builtin_##name##f(x); }    \
  inline double name(double x) { return __builtin_##name(x); }     \
  template <class T>                                               \
  coc_integer<T> name(T x) {                                       \
    return __builtin_##name(x);                                    \
  }
#define COC_BINARY(name)                                                       \
  inline float name##f(float x, float y) { return __builtin_##name##f(x, y); } \
  inline float name(float x, float y) { return __builtin_##name##f(x, y); }    \
  inline double name(double x, double y) { return __builtin_##name(x, y); }    \
  inline double name(double x, float y) { return __builtin_##name(x, y); }     \
  inline double name(float x, double y) { return __builtin_##name(x, y); }     \
  template <class T>                                                           \
  coc_integer<T> name(double x, T y) {                                         \
    return __builtin_##name(x, y);                                             \
  }
#define COC_TEST(name)                                       \
  inline bool name(float x) { return __builtin_##name(x); }  \
  inline bool name(double x) { return __builtin_##name(x); } \
  template <class T, class = coc_integer<T>>                 \
  bool name(T x) {                                           \
    return __builtin_##name(double(x));                      \
  }
COC_UNARY(sqrt)
COC_UNARY(cbrt)
COC_UNARY(fabs)
COC_UNARY(floor)
COC_UNARY(ceil)
COC_UNARY(trunc)
COC_UNARY(rint)
COC_UNARY(round)
COC_UNARY(nearbyint)
COC_UNARY(exp)
COC_UNARY(exp2)
COC_UNARY(expm1)
COC_UNARY(log)
COC_UNARY(log2)
COC_UNARY(log10)
COC_UNARY(log1p)
COC_UNARY(sin)
COC_UNARY(cos)
COC_UNARY(tan)
COC_UNARY(asin)
COC_UNARY(acos)
COC_UNARY(atan)
COC_UNARY(sinh)
COC_UNARY(cosh)
COC_UNARY(tanh)
COC_UNARY(asinh)
COC_UNARY(acosh)
COC_UNARY(atanh)
COC_UNARY(erf)
COC_UNARY(erfc)
COC_BINARY(pow)
COC_BINARY(hypot)
COC_BINARY(atan2)
COC_BINARY(copysign)
COC_BINARY(fmin)
COC_BINARY(fmax)
COC_BINARY(fmod)
COC_BINARY(nextafter)
COC_TEST(isnan)
COC_TEST(isinf)
COC_TEST(isfinite)
COC_TEST(signbit)
inline float ldexp(float x, int e) { return __builtin_ldexpf(x, e); }
inline double ldexp(double x, int e) { return __builtin_ldexp(x, e); }
inline float frexp(float x, int* e) { return __builtin_frexpf(x, e); }
inline double frexp(double x, int* e) { return __builtin_frexp(x, e); }
inline float fma(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
inline double fma(double x, double y, double z) { return __builtin_fma(x, y, z); }
inline float abs(float x) { return fabs(x); }
inline double abs(double x) { return fabs(x); }
inline int abs(int x) { return x < 0 ? -x : x; }
inline long abs(long x) { return x < 0 ? -x : x; }
inline long long abs(long long x) { return x < 0 ? -x : x; }
inline float min(float x, float y) { return fmin(x, y); }
inline float max(float x, float y) { return fmax(x, y); }
inline double min(double x, double y) { return fmin(x, y); }
inline double max(double x, double y) { return fmax(x, y); }
template <class T, class U>
auto min(T x, U y) -> decltype(x % y) {
  return y < x ? y : x;
}
template <class T, class U>
auto max(T x, U y) -> decltype(x % y) {
  return x < y ? y : x;
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(unsigned x) { return x ? __builtin_clz(x) : 32; }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
template <class T>
T __ldg(const T* p) {
  return *p;
}

// One fiber runs at a time, so every operation is atomic.
#define COC_ATOMIC(name, T, value) \
  inline T name(T* p, T x) {       \
    T old = *p;                    \
    *p = value;                    \
    return old;                    \
  }
#define COC_ATOMICS(T)                        \
  COC_ATOMIC(atomicExch, T, x)                \
  COC_ATOMIC(atomicOr, T, old | x)            \
  COC_ATOMIC(atomicAnd, T, old& x)            \
  COC_ATOMIC(atomicMin, T, min(old, x))       \
  COC_ATOMIC(atomicMax, T, max(old, x))       \
  inline T atomicCAS(T* p, T expected, T x) { \
    T old = *p;                               \
    if (old == expected) *p = x;              \
    return old;                               \
  }
COC_ATOMICS(int)
COC_ATOMICS(unsigned)
COC_ATOMICS(long long)
COC_ATOMICS(unsigned long long)
COC_ATOMIC(atomicAdd, int, old + x)
COC_ATOMIC(atomicAdd, unsigned, old + x)
COC_ATOMIC(atomicAdd, unsigned long long, old + x)
COC_ATOMIC(atomicAdd, float, old + x)
COC_ATOMIC(atomicAdd, double, old + x)
COC_ATOMIC(atomicSub, int, old - x)

inline void __threadfence() {}
inline void __syncthreads() { coc_barrier(1); }
inline void __syncwarp(unsigned = ~0u) { coc_barrier(0); }
inline unsigned coc_thread() {
  return threadIdx.x + blockDim.x * (threadIdx.y + blockDim.y * threadIdx.z);
}
template <class T>
T coc_shuffle(T value, int offset, int width) {
  static T lanes[32];  // one warp runs at a time
  int lane = coc_thread() % 32, source = lane % width + offset;
  lanes[lane] = value, __syncwarp();
  if (source >= 0 && source < width) value = lanes[lane + offset];
  return __syncwarp(), value;
}
template <class T>
T __shfl_sync(unsigned, T x, int lane, int w = 32) {
  return coc_shuffle(x, lane % w - int(coc_thread() % w), w);
}
template <class T>
T __shfl_up_sync(unsigned, T x, int delta, int w = 32) {
  return coc_shuffle(x, -delta, w);
}
template <class T>
T __shfl_down_sync(unsigned, T x, int delta, int w = 32) {
  return coc_shuffle(x, delta, w);
}
template <class T>
T __shfl_xor_sync(unsigned, T x, int mask, int w = 32) {
  int lane = coc_thread() % 32;
  return coc_shuffle(x, (lane ^ mask) - lane, w);
}

template <size_t... I>
struct coc_indices {};
template <class... A, size_t... I>
inline void coc_apply(void (*kernel)(A...), void** p, coc_indices<I...>) {
  kernel(*static_cast<A*>(p[I])...);
}
template <class... A>
inline void coc_apply(void (*kernel)(A...), void** p) {
  coc_apply(kernel, p, coc_indices<__integer_pack(sizeof...(A))...>());
}

enum coc_mode { COC_ONE_THREAD, COC_LOOPS, COC_FIBERS };

// Run the grid. `flush` is -ftz=true, which the host can only apply to both precisions at once.
template <auto kernel, coc_mode threads, bool flush>
void coc_run(const coc_launch* launch) {
  unsigned mode = __builtin_ia32_stmxcsr();
  if (flush) __builtin_ia32_ldmxcsr(mode | 0x8040);
  auto body = [](void** p) __attribute__((flatten)) { coc_apply(kernel, p); };
  const dim3 grid = gridDim = threads == COC_ONE_THREAD ? dim3{1, 1, 1} : launch->grid;
  const dim3 block = blockDim = threads == COC_ONE_THREAD ? dim3{1, 1, 1} : launch->block;
#define COC_EACH(index, shape)             \
  for (unsigned z = 0; z < shape.z; z++)   \
    for (unsigned y = 0; y < shape.y; y++) \
      for (unsigned x = 0; index = {x, y, z}, x < shape.x; x++)
  COC_EACH (blockIdx, grid) {
    if (threads == COC_FIBERS)
      coc_run_block(body, launch, &threadIdx);
    else
      COC_EACH (threadIdx, block) body(launch->arguments);
  }
  __builtin_ia32_ldmxcsr(mode);
}
#define COC_ENTRY(name, threads, flush, ...)                                                       \
  extern "C" __attribute__((externally_visible)) void coc_entry_##name(const coc_launch* launch) { \
    coc_run<__VA_ARGS__, threads, flush>(launch);                                                  \
  }
