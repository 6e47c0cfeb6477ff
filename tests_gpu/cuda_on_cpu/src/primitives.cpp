// The reductions, scans and sorts for which CuPy's wheels hold compiled CUB and Thrust kernels.
#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "common.h"

struct CUstream_st;

namespace {
enum { SUM, MIN, MAX, ARGMIN, ARGMAX, CUMSUM, CUMPROD, PROD };
const char* NAMES[] = {"sum", "min", "max", "argmin", "argmax", "cumsum", "cumprod", "prod"};
constexpr size_t WORKSPACE = 1;

template <class F>
void with_cupy_type(int id, F f) {
  switch (id) {
    case 0:
      return f(int8_t());
    case 1:
      return f(uint8_t());
    case 2:
      return f(int16_t());
    case 3:
      return f(uint16_t());
    case 4:
      return f(int32_t());
    case 5:
      return f(uint32_t());
    case 6:
      return f(int64_t());
    case 7:
      return f(uint64_t());
    case 8:
      return f(_Float16());
    case 9:
      return f(float());
    case 10:
      return f(double());
    case 11:
      return f(std::complex<float>());
    case 12:
      return f(std::complex<double>());
    case 13:
      return f(bool());
  }
  throw std::runtime_error("cuda_on_cpu: unknown dtype");
}

// NumPy's order: NaN comes last.
template <class T>
bool before(T x, T y) {
  return x < y || (y != y && x == x);
}
template <class T>
bool before(std::complex<T> x, std::complex<T> y) {
  return before(x.real(), y.real()) || (x.real() == y.real() && before(x.imag(), y.imag()));
}

template <class T>
long extreme(const T* x, long n, bool least) {
  long best = 0;
  for (long i = 0; i < n; i++) {
    if (x[i] != x[i]) return i;
    if (least ? before(x[i], x[best]) : before(x[best], x[i])) best = i;
  }
  return best;
}

template <class T>
T reduce(const T* x, long n, int op) {
  if (op == SUM) return tree_sum<T>(0, n, [&](long i) { return x[i]; });
  return op == PROD ? std::accumulate(x, x + n, T(1), std::multiplies<T>())
                    : x[extreme(x, n, op == MIN)];
}
}  // namespace

size_t cub_device_reduce_get_workspace_size(void*, void*, int, CUstream_st*, int, int) {
  return WORKSPACE;
}
size_t cub_device_scan_get_workspace_size(void*, void*, int, CUstream_st*, int, int) {
  return WORKSPACE;
}
size_t cub_device_segmented_reduce_get_workspace_size(void*, void*, int, int, CUstream_st*, int,
                                                      int) {
  return WORKSPACE;
}

void cub_device_reduce(void*, size_t&, void* x, void* y, int n, CUstream_st* stream, int op,
                       int id) {
  note("cub", NAMES[op], n, stream);
  with_cupy_type(id, [&]<class T>(T) {
    resident(x, n * sizeof(T));
    if (op == ARGMIN || op == ARGMAX)
      *(int*)y = extreme((T*)x, n, op == ARGMIN);
    else
      *(T*)y = reduce((T*)x, n, op);
  });
}

void cub_device_segmented_reduce(void*, size_t&, void* x, void* y, int count, int n,
                                 CUstream_st* stream, int op, int id) {
  note("cub", NAMES[op], 1LL * count * n, stream);
  with_cupy_type(id, [&]<class T>(T) {
    for (long i = 0; i < count; i++) ((T*)y)[i] = reduce((T*)x + i * n, n, op);
  });
}

void cub_device_scan(void*, size_t&, void* x, void* y, int n, CUstream_st* stream, int op, int id) {
  note("cub", NAMES[op], n, stream);
  with_cupy_type(id, [&]<class T>(T) {
    if (op == CUMSUM)
      std::partial_sum((T*)x, (T*)x + n, (T*)y, std::plus<T>());
    else
      std::partial_sum((T*)x, (T*)x + n, (T*)y, std::multiplies<T>());
  });
}

namespace {
// Call f(offset, length) for each line along the last axis.
template <class F>
void each_line(const std::vector<ptrdiff_t>& shape, intptr_t stream, F f) {
  long size = std::accumulate(shape.begin(), shape.end(), 1L, std::multiplies<long>());
  note("thrust", "sort", size, (void*)stream);
  for (long start = 0; start < size; start += shape.back()) f(start, shape.back());
}
template <class T>
void order_by(const T* keys, size_t* order, long n) {
  std::stable_sort(order, order + n, [&](size_t i, size_t j) { return before(keys[i], keys[j]); });
}
}  // namespace

void thrust_sort(int id, void* data, size_t*, const std::vector<ptrdiff_t>& shape, intptr_t stream,
                 void*) {
  with_cupy_type(id, [&]<class T>(T) {
    each_line(shape, stream, [&](long start, long n) {
      std::sort((T*)data + start, (T*)data + start + n, [](T x, T y) { return before(x, y); });
    });
  });
}

void thrust_argsort(int id, size_t* order, void* data, void*, const std::vector<ptrdiff_t>& shape,
                    intptr_t stream, void*) {
  with_cupy_type(id, [&]<class T>(T) {
    each_line(shape, stream, [&](long start, long n) {
      std::iota(order + start, order + start + n, 0), order_by((T*)data + start, order + start, n);
    });
  });
}

void thrust_lexsort(int id, size_t* order, void* keys, size_t count, size_t n, intptr_t stream,
                    void*) {
  note("thrust", "sort", n, (void*)stream);
  std::iota(order, order + n, 0);
  with_cupy_type(id, [&]<class T>(T) {
    for (size_t k = 0; k < count; k++) order_by((T*)keys + k * n, order, n);
  });
}
