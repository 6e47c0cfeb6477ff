// cuSPARSE as plain loops. An index out of range fails the call, where a GPU would corrupt memory.
#include <algorithm>
#include <array>
#include <numeric>
#include <random>
#include <vector>

#include "common.h"

namespace {
constexpr int INVALID = 3, FAILED = 6, UNSUPPORTED = 10, WORKSPACE = 128;
struct Handle {
  void* stream;
};
struct Indices {
  void* start;
  int type;
  long operator[](long i) const { return type == 3 ? ((int64_t*)start)[i] : ((int32_t*)start)[i]; }
  size_t bytes(long count) const { return count * (type == 3 ? 8 : 4); }
};
enum Format { CSR, CSC, COO };
struct Sparse {
  Format format;
  long rows, columns, stored;
  Indices major, minor;
  void* values;
  int type;
};
struct Dense {
  long rows, columns, ld;
  void* values;
  int type;
  bool by_rows;
  template <class T>
  T& at(long i, long j) const {
    return ((T*)values)[by_rows ? i * ld + j : i + j * ld];
  }
};
struct Gathered {
  long stored;
  Indices indices;
  void* values;
  int type;
};

bool repeatable = true;
thread_local std::minstd_rand draw;

// Call f(row, column, position) for each entry. If `shuffled`, lines and their entries come in
// an order that starts anywhere.
template <class F>
int each_entry(const Sparse& a, F f, bool shuffled = false) {
  long lines = a.format == CSC ? a.columns : a.rows, length = a.format == CSC ? a.rows : a.columns;
  if (!resident(a.minor.start, a.minor.bytes(a.stored))) return FAILED;
  auto visit = [&](long line, long p) {
    if (p < 0 || p >= a.stored || line < 0 || line >= lines) return false;
    long other = a.minor[p];
    if (other < 0 || other >= length) return false;
    a.format == CSC ? f(other, line, p) : f(line, other, p);
    return true;
  };
  if (a.format == COO) {
    for (long p = 0; p < a.stored; p++)
      if (!visit(a.major[p], p)) return FAILED;
    return 0;
  }
  if (a.major[lines] != a.stored) return FAILED;  // nnz must agree with the offsets
  auto rotated = [&](long first, long last, auto g) {
    long middle = shuffled && first < last ? first + draw() % (last - first) : first;
    for (long i = middle; i < last; i++)
      if (!g(i)) return false;
    for (long i = first; i < middle; i++)
      if (!g(i)) return false;
    return true;
  };
  auto whole_line = [&](long line) {
    return rotated(a.major[line], a.major[line + 1], [&](long p) { return visit(line, p); });
  };
  return rotated(0, lines, whole_line) ? 0 : FAILED;
}

int product(int ta, int tb, void* alpha, Sparse* a, Dense* b, void* beta, Dense* c, int type) {
  if (a->type != type || b->type != type || c->type != type) return UNSUPPORTED;
  if ((ta ? a->columns : a->rows) != c->rows || (tb ? b->rows : b->columns) != c->columns ||
      (ta ? a->rows : a->columns) != (tb ? b->columns : b->rows))
    return INVALID;
  return with_type(type, UNSUPPORTED, [&]<class T>(T) {
    for (Dense* x : {b, c})
      if (!resident(x->values, x->rows * x->columns * sizeof(T))) return FAILED;
    T scale = *(T*)alpha, keep = *(T*)beta;
    for (long j = 0; j < c->columns; j++) {
      for (long i = 0; i < c->rows; i++) c->at<T>(i, j) = keep == T() ? T() : keep * c->at<T>(i, j);
      int status = each_entry(
          *a,
          [&](long i, long k, long p) {
            if (ta) std::swap(i, k);
            T x = ((T*)a->values)[p], y = tb ? b->at<T>(j, k) : b->at<T>(k, j);
            T term = (ta == 2 ? conjugate(x) : x) * (tb == 2 ? conjugate(y) : y);
            c->at<T>(i, j) += scale == T(1) ? term : scale * term;
          },
          !repeatable);
      if (status) return status;
    }
    return 0;
  });
}

// Sort entries [first, last) by `key` and then `tie`, and carry the permutation along.
void sort_entries(int first, int last, int* key, int* tie, int* permutation) {
  std::vector<std::array<int, 4>> entries;
  for (int p = first; p < last; p++)
    entries.push_back({key[p], tie ? tie[p] : 0, p, permutation[p]});
  std::sort(entries.begin(), entries.end());
  for (int p = first; p < last; p++) {
    auto& entry = entries[p - first];
    key[p] = entry[0], permutation[p] = entry[3];
    if (tie) tie[p] = entry[1];
  }
}

int sort_lines(Handle* h, int lines, int stored, int* offsets, int* indices, int* permutation) {
  for (int i = 0; i < lines; i++)
    sort_entries(offsets[i], offsets[i + 1], indices, nullptr, permutation);
  note("cusparse", "sort", stored, h->stream);
  return 0;
}
}  // namespace

API coc_is_repeatable() { return repeatable; }
// The orders start afresh, so that a test sees the same ones in every run.
extern "C" void coc_set_repeatable(int on) {
  repeatable = on;
  draw.seed();
}

API cusparseCreate(Handle** h) {
  *h = new Handle{};
  return 0;
}
API cusparseDestroy(Handle* h) {
  delete h;
  return 0;
}
API cusparseGetVersion(Handle*, int* version) {
  *version = 12510;
  return 0;
}
API cusparseSetStream(Handle* h, void* stream) {
  h->stream = stream;
  return 0;
}
API cusparseGetStream(Handle* h, void** stream) {
  *stream = h->stream;
  return 0;
}
API cusparseSetPointerMode(Handle*, int) { return 0; }
extern "C" const char* cusparseGetErrorName(int status) {
  return status == INVALID  ? "CUSPARSE_STATUS_INVALID_VALUE"
         : status == FAILED ? "CUSPARSE_STATUS_EXECUTION_FAILED"
                            : "CUSPARSE_STATUS_NOT_SUPPORTED";
}
extern "C" const char* cusparseGetErrorString(int) { return "reported by cuda_on_cpu"; }
API cusparseCreateMatDescr(char** description) {
  *description = new char;
  return 0;
}
API cusparseDestroyMatDescr(char* description) {
  delete description;
  return 0;
}
API cusparseSetMatType(void*, int) { return 0; }
API cusparseSetMatIndexBase(void*, int) { return 0; }

#define COMPRESSED(name, format)                                                                  \
  API cusparseCreate##name(Sparse** a, long rows, long columns, long stored, void* offsets,       \
                           void* indices, void* values, int offset_type, int index_type, int,     \
                           int type) {                                                            \
    *a = new Sparse{format, rows, columns, stored, {offsets, offset_type}, {indices, index_type}, \
                    values, type};                                                                \
    return 0;                                                                                     \
  }
COMPRESSED(Csr, CSR)
COMPRESSED(Csc, CSC)
API cusparseCreateCoo(Sparse** a, long rows, long columns, long stored, void* i, void* j,
                      void* values, int index_type, int, int type) {
  *a = new Sparse{COO, rows, columns, stored, {i, index_type}, {j, index_type}, values, type};
  return 0;
}
API cusparseCreateDnVec(Dense** x, long size, void* values, int type) {
  *x = new Dense{size, 1, size, values, type};
  return 0;
}
API cusparseCreateDnMat(Dense** x, long rows, long columns, long ld, void* values, int type,
                        int order) {
  if (ld < (order == 2 ? columns : rows)) return INVALID;
  *x = new Dense{rows, columns, ld, values, type, order == 2};
  return 0;
}
API cusparseCreateSpVec(Gathered** x, long, long stored, void* indices, void* values,
                        int index_type, int, int type) {
  *x = new Gathered{stored, {indices, index_type}, values, type};
  return 0;
}
API cusparseDestroySpMat(Sparse* a) {
  delete a;
  return 0;
}
API cusparseDestroyDnVec(Dense* x) {
  delete x;
  return 0;
}
API cusparseDestroyDnMat(Dense* x) {
  delete x;
  return 0;
}
API cusparseDestroySpVec(Gathered* x) {
  delete x;
  return 0;
}

API cusparseSpMV_bufferSize(Handle*, int, void*, void*, void*, void*, void*, int, int,
                            size_t* size) {
  *size = WORKSPACE;
  return 0;
}
API cusparseSpMV(Handle* h, int ta, void* alpha, Sparse* a, Dense* x, void* beta, Dense* y,
                 int type, int, void*) {
  note("cusparse", ta ? "spmv_transposed" : "spmv", a->stored, h->stream);
  return product(ta, 0, alpha, a, x, beta, y, type);
}
API cusparseSpMM_bufferSize(Handle*, int, int, void*, void*, void*, void*, void*, int, int,
                            size_t* size) {
  *size = WORKSPACE;
  return 0;
}
API cusparseSpMM(Handle* h, int ta, int tb, void* alpha, Sparse* a, Dense* b, void* beta, Dense* c,
                 int type, int, void*) {
  note("cusparse", ta ? "spmm_transposed" : "spmm", a->stored, h->stream);
  return product(ta, tb, alpha, a, b, beta, c, type);
}

API cusparseSparseToDense_bufferSize(Handle*, void*, void*, int, size_t* size) {
  *size = WORKSPACE;
  return 0;
}
API cusparseSparseToDense(Handle* h, Sparse* a, Dense* b, int, void*) {
  note("cusparse", "to_dense", a->stored, h->stream);
  return with_type(a->type, UNSUPPORTED, [&]<class T>(T) {
    for (long j = 0; j < b->columns; j++)
      for (long i = 0; i < b->rows; i++) b->at<T>(i, j) = T();
    return each_entry(*a, [&](long i, long j, long p) { b->at<T>(i, j) = ((T*)a->values)[p]; });
  });
}

API cusparseGather(Handle* h, Dense* from, Gathered* to) {
  note("cusparse", "gather", to->stored, h->stream);
  return with_type(to->type, UNSUPPORTED, [&]<class T>(T) {
    for (long p = 0; p < to->stored; p++) ((T*)to->values)[p] = from->at<T>(to->indices[p], 0);
    return 0;
  });
}

API cusparseCsr2cscEx2_bufferSize(Handle*, int, int, int, void*, void*, void*, void*, void*, void*,
                                  int, int, int, int, size_t* size) {
  *size = WORKSPACE;
  return 0;
}
API cusparseCsr2cscEx2(Handle* h, int m, int n, int stored, void* values, int* offsets,
                       int* indices, void* new_values, int* new_offsets, int* new_indices, int type,
                       int, int, int, void*) {
  note("cusparse", "csr2csc", stored, h->stream);
  Sparse a{CSR, m, n, stored, {offsets, 2}, {indices, 2}, values, type};
  std::fill_n(new_offsets, n + 1, 0);
  if (int status = each_entry(a, [&](long, long j, long) { new_offsets[j + 1]++; })) return status;
  std::partial_sum(new_offsets, new_offsets + n + 1, new_offsets);
  std::vector<int> next(new_offsets, new_offsets + n);
  return with_type(type, UNSUPPORTED, [&]<class T>(T) {
    return each_entry(a, [&](long i, long j, long p) {
      new_indices[next[j]] = i, ((T*)new_values)[next[j]++] = ((T*)values)[p];
    });
  });
}

API cusparseXcoo2csr(Handle* h, int* rows, int stored, int m, int* offsets, int) {
  for (int i = 0; i <= m; i++) offsets[i] = std::lower_bound(rows, rows + stored, i) - rows;
  note("cusparse", "coo2csr", stored, h->stream);
  return 0;
}
API cusparseXcsr2coo(Handle* h, int* offsets, int stored, int m, int* rows, int) {
  if (offsets[m] > stored) return FAILED;
  for (int i = 0; i < m; i++) std::fill(rows + offsets[i], rows + offsets[i + 1], i);
  note("cusparse", "csr2coo", stored, h->stream);
  return 0;
}
API cusparseCreateIdentityPermutation(Handle*, int n, int* p) {
  std::iota(p, p + n, 0);
  return 0;
}
#define SORT_SIZE(name)                                                                       \
  API cusparseX##name##sort_bufferSizeExt(Handle*, int, int, int, int*, int*, size_t* size) { \
    *size = WORKSPACE;                                                                        \
    return 0;                                                                                 \
  }
SORT_SIZE(csr)
SORT_SIZE(csc)
SORT_SIZE(coo)
API cusparseXcsrsort(Handle* h, int m, int, int stored, void*, int* offsets, int* indices, int* p,
                     void*) {
  return sort_lines(h, m, stored, offsets, indices, p);
}
API cusparseXcscsort(Handle* h, int, int n, int stored, void*, int* offsets, int* indices, int* p,
                     void*) {
  return sort_lines(h, n, stored, offsets, indices, p);
}
API cusparseXcoosortByRow(Handle* h, int, int, int stored, int* rows, int* columns, int* p, void*) {
  sort_entries(0, stored, rows, columns, p);
  note("cusparse", "sort", stored, h->stream);
  return 0;
}
API cusparseXcoosortByColumn(Handle* h, int, int, int stored, int* rows, int* columns, int* p,
                             void*) {
  sort_entries(0, stored, columns, rows, p);
  note("cusparse", "sort", stored, h->stream);
  return 0;
}
