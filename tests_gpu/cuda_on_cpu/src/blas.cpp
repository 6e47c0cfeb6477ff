// cuBLAS as plain loops, with its documented checks of sizes and leading dimensions.
#include <algorithm>

#include "common.h"

namespace {
constexpr int INVALID = 7, FAILED = 13, UNSUPPORTED = 15;
struct Handle {
  void* stream;
  int pointer_mode, math_mode, device;
};
using C = std::complex<float>;
using Z = std::complex<double>;

template <class T>
bool matrix_resident(const T* a, long rows, long columns, long ld) {
  return !rows || !columns || resident(a, ((columns - 1) * ld + rows) * sizeof(T));
}

template <class T>
int gemm(Handle* h, int ta, int tb, long m, long n, long k, T alpha, const T* a, long lda,
         const T* b, long ldb, T beta, T* c, long ldc) {
  if (m < 0 || n < 0 || k < 0) return INVALID;
  if (lda < std::max(1L, ta ? k : m) || ldb < std::max(1L, tb ? n : k) || ldc < std::max(1L, m))
    return INVALID;
  if (h->device != current_device() || !matrix_resident(a, ta ? k : m, ta ? m : k, lda) ||
      !matrix_resident(b, tb ? n : k, tb ? k : n, ldb) || !matrix_resident(c, m, n, ldc))
    return FAILED;
  if (!ta && !tb && k <= 256 && alpha == T(1) && beta == T()) {  // a few long columns: stream them
    for (long j = 0; j < n; j++)
      for (long first = 0; first < m; first += 2048) {
        long count = std::min(2048L, m - first);
        T* out = c + first + j * ldc;
        std::fill_n(out, count, T());
        for (long p = 0; p < k; p++) {
          T y = b[p + j * ldb];
          for (long i = 0; i < count; i++) out[i] += a[first + i + p * lda] * y;
        }
      }
    return 0;
  }
  long ai = ta ? lda : 1, ap = ta ? 1 : lda, bp = tb ? ldb : 1, bj = tb ? 1 : ldb;
  for (long j = 0; j < n; j++)
    for (long i = 0; i < m; i++) {
      T sum = tree_sum<T>(0, k, [&](long p) {
        T x = a[i * ai + p * ap], y = b[p * bp + j * bj];
        return (ta == 2 ? conjugate(x) : x) * (tb == 2 ? conjugate(y) : y);
      });
      T& out = c[i + j * ldc];
      if (alpha != T(1)) sum *= alpha;
      out = beta == T() ? sum : sum + beta * out;
    }
  return 0;
}

template <class T>
T term(T factor, const T* a, int t, long ld, long i, long j) {
  if (factor == T()) return T();
  T x = !t ? a[i + j * ld] : t == 1 ? a[j + i * ld] : conjugate(a[j + i * ld]);
  return factor == T(1) ? x : factor * x;
}

// A result in host memory makes the call wait for the device.
template <class T>
int deliver(Handle* h, T* result, T value) {
  if (!h->pointer_mode)
    note("copy", "d2h", sizeof(T), h->stream), note("sync", "cublas", 0, h->stream);
  *result = value;
  return 0;
}
}  // namespace

API cublasCreate_v2(Handle** h) {
  *h = new Handle{0, 0, 0, current_device()};
  return 0;
}
API cublasDestroy_v2(Handle* h) {
  delete h;
  return 0;
}
API cublasGetVersion_v2(Handle*, int* version) {
  *version = 120900;
  return 0;
}
API cublasSetStream_v2(Handle* h, void* stream) {
  h->stream = stream;
  return 0;
}
API cublasGetStream_v2(Handle* h, void** stream) {
  *stream = h->stream;
  return 0;
}
API cublasSetPointerMode_v2(Handle* h, int mode) {
  h->pointer_mode = mode;
  return 0;
}
API cublasGetPointerMode_v2(Handle* h, int* mode) {
  *mode = h->pointer_mode;
  return 0;
}
API cublasSetMathMode(Handle* h, int mode) {
  h->math_mode = mode;
  return 0;
}
API cublasGetMathMode(Handle* h, int* mode) {
  *mode = h->math_mode;
  return 0;
}

API cublasGemmStridedBatchedEx(Handle* h, int ta, int tb, int m, int n, int k, void* alpha, void* a,
                               int type_a, int lda, long long sa, void* b, int type_b, int ldb,
                               long long sb, void* beta, void* c, int type_c, int ldc, long long sc,
                               int count, int, int) {
  if (type_a != type_c || type_b != type_c) return UNSUPPORTED;
  note("cublas", "gemm", 1LL * m * n * k * count, h->stream);
  return with_type(type_c, UNSUPPORTED, [&]<class T>(T) {
    for (long i = 0; i < count; i++)
      if (int status = gemm<T>(h, ta, tb, m, n, k, *(T*)alpha, (T*)a + i * sa, lda, (T*)b + i * sb,
                               ldb, *(T*)beta, (T*)c + i * sc, ldc))
        return status;
    return 0;
  });
}

API cublasGemmEx(Handle* h, int ta, int tb, int m, int n, int k, void* alpha, void* a, int type_a,
                 int lda, void* b, int type_b, int ldb, void* beta, void* c, int type_c, int ldc,
                 int, int) {
  return cublasGemmStridedBatchedEx(h, ta, tb, m, n, k, alpha, a, type_a, lda, 0, b, type_b, ldb, 0,
                                    beta, c, type_c, ldc, 0, 1, 0, 0);
}

#define DOT(name, T, first)                                                                  \
  API cublas##name##_v2(Handle* h, int n, T* x, int ix, T* y, int iy, T* result) {           \
    note("cublas", "dot", n, h->stream);                                                     \
    return deliver(h, result,                                                                \
                   tree_sum<T>(0, n, [&](long i) { return first(x[i * ix]) * y[i * iy]; })); \
  }
DOT(Sdot, float, )
DOT(Ddot, double, )
DOT(Cdotu, C, )
DOT(Zdotu, Z, )
DOT(Cdotc, C, conj)
DOT(Zdotc, Z, conj)

#define ROUTINES(L, nrm2, T, Real)                                                                \
  API cublas##nrm2##_v2(Handle* h, int n, T* x, int ix, Real* result) {                           \
    note("cublas", "nrm2", n, h->stream);                                                         \
    auto square = [&](long i) { return std::norm(std::complex<long double>(x[i * ix])); };        \
    return deliver(h, result, Real(std::sqrt(tree_sum<long double>(0, n, square))));              \
  }                                                                                               \
  API cublas##L##scal_v2(Handle* h, int n, T* a, T* x, int ix) {                                  \
    for (long i = 0; i < n; i++) x[i * ix] *= *a;                                                 \
    note("cublas", "scal", n, h->stream);                                                         \
    return 0;                                                                                     \
  }                                                                                               \
  API cublas##L##axpy_v2(Handle* h, int n, T* a, T* x, int ix, T* y, int iy) {                    \
    for (long i = 0; i < n; i++) y[i * iy] += *a * x[i * ix];                                     \
    note("cublas", "axpy", n, h->stream);                                                         \
    return 0;                                                                                     \
  }                                                                                               \
  API cublas##L##gemv_v2(Handle* h, int t, int m, int n, T* alpha, T* a, int lda, T* x, int ix,   \
                         T* beta, T* y, int iy) {                                                 \
    if (ix != 1 || iy != 1) return UNSUPPORTED;                                                   \
    note("cublas", "gemv", 1LL * m * n, h->stream);                                               \
    if (t) std::swap(m, n);                                                                       \
    return gemm<T>(h, t, 0, m, 1, n, *alpha, a, lda, x, n, *beta, y, m);                          \
  }                                                                                               \
  API cublas##L##geam(Handle* h, int ta, int tb, int m, int n, T* alpha, T* a, int lda, T* beta,  \
                      T* b, int ldb, T* c, int ldc) {                                             \
    for (long j = 0; j < n; j++)                                                                  \
      for (long i = 0; i < m; i++)                                                                \
        c[i + j * ldc] = term(*alpha, a, ta, lda, i, j) + term(*beta, b, tb, ldb, i, j);          \
    note("cublas", "geam", 1LL * m * n, h->stream);                                               \
    return 0;                                                                                     \
  }                                                                                               \
  API cublas##L##gemm_v2(Handle* h, int ta, int tb, int m, int n, int k, T* alpha, T* a, int lda, \
                         T* b, int ldb, T* beta, T* c, int ldc) {                                 \
    note("cublas", "gemm", 1LL * m * n * k, h->stream);                                           \
    return gemm<T>(h, ta, tb, m, n, k, *alpha, a, lda, b, ldb, *beta, c, ldc);                    \
  }                                                                                               \
  API cublas##L##gemmBatched(Handle* h, int ta, int tb, int m, int n, int k, T* alpha, T** a,     \
                             int lda, T** b, int ldb, T* beta, T** c, int ldc, int count) {       \
    note("cublas", "gemm", 1LL * m * n * k * count, h->stream);                                   \
    for (int i = 0; i < count; i++)                                                               \
      if (int status =                                                                            \
              gemm<T>(h, ta, tb, m, n, k, *alpha, a[i], lda, b[i], ldb, *beta, c[i], ldc))        \
        return status;                                                                            \
    return 0;                                                                                     \
  }
ROUTINES(S, Snrm2, float, float)
ROUTINES(D, Dnrm2, double, double)
ROUTINES(C, Scnrm2, C, float)
ROUTINES(Z, Dznrm2, Z, double)
