// cuFFT by a recursive transform in double precision.
#include <deque>
#include <vector>

#include "common.h"

namespace {
using Z = std::complex<double>;
struct Layout {
  std::vector<long> embed;
  long stride, distance;
};
struct Plan {
  std::vector<long> shape;
  Layout in, out;
  long batch;
  void* stream;
};
std::deque<Plan> plans(1);

// out[k] = Σ in[j stride] roots[j k step], for n entries.
void transform(const Z* in, long stride, Z* out, long n, const std::vector<Z>& roots, long step) {
  if (n == 1) return void(*out = *in);
  long p = 2;
  while (n % p) p++;
  long m = n / p;
  for (long r = 0; r < p; r++)
    transform(in + r * stride, stride * p, out + r * m, m, roots, step * p);
  std::vector<Z> parts(out, out + n);
  for (long k = 0; k < n; k++) {
    out[k] = 0;
    for (long r = 0; r < p; r++) out[k] += parts[r * m + k % m] * roots[r * k % n * step];
  }
}

void transform_axes(std::vector<Z>& x, const std::vector<long>& shape, int sign) {
  long stride = x.size();
  for (long n : shape) {
    std::vector<Z> roots(n), line(n);
    for (long k = 0; k < n; k++) roots[k] = std::polar(1.0, sign * 2 * M_PI * k / n);
    stride /= n;
    for (long outer = 0; outer < long(x.size()); outer += n * stride)
      for (long start = outer; start < outer + stride; start++) {
        transform(&x[start], stride, line.data(), n, roots, 1);
        for (long k = 0; k < n; k++) x[start + k * stride] = line[k];
      }
  }
}

// Where entry `flat` lies, or the one opposite to it. A `halved` last axis has n/2 + 1 entries.
long place(const Plan& plan, const Layout& layout, long item, long flat, bool halved,
           bool opposite) {
  long offset = 0, size = 1;
  for (long axis = plan.shape.size(); axis--; flat /= plan.shape[axis]) {
    long n = plan.shape[axis], i = flat % n;
    offset += (opposite ? (n - i) % n : i) * size;
    size *= !layout.embed.empty()                           ? layout.embed[axis]
            : halved && axis + 1 == long(plan.shape.size()) ? n / 2 + 1
                                                            : n;
  }
  return layout.embed.empty() ? item * size + offset
                              : item * layout.distance + offset * layout.stride;
}

template <class In, class Out>
int execute(int handle, const In* in, Out* out, int sign) {
  constexpr bool from_real = std::is_floating_point_v<In>, to_real = std::is_floating_point_v<Out>;
  const Plan& plan = plans[handle];
  long size = 1, last = plan.shape.back();
  for (long n : plan.shape) size *= n;
  note("cufft", "transform", size * plan.batch, plan.stream);
  std::vector<Z> x(size);
  for (long item = 0; item < plan.batch; item++) {
    for (long i = 0; i < size; i++) {
      bool mirrored = to_real && i % last > last / 2;
      x[i] = in[place(plan, plan.in, item, i, to_real, mirrored)];
      if (mirrored) x[i] = conj(x[i]);
    }
    transform_axes(x, plan.shape, sign);
    for (long i = 0; i < size; i++) {
      if (from_real && i % last > last / 2) continue;
      Out& y = out[place(plan, plan.out, item, i, from_real, false)];
      if constexpr (to_real)
        y = x[i].real();
      else
        y = Out(x[i]);
    }
  }
  return 0;
}
}  // namespace

API cufftGetVersion(int* version) {
  *version = 11400;
  return 0;
}
API cufftCreate(int* handle) {
  *handle = plans.size();
  plans.emplace_back();
  return 0;
}
API cufftDestroy(int) { return 0; }
API cufftSetAutoAllocation(int, int) { return 0; }
API cufftSetWorkArea(int, void*) { return 0; }
API cufftSetStream(int handle, void* stream) {
  plans[handle].stream = stream;
  return 0;
}
API cufftMakePlanMany(int handle, int rank, int* shape, int* in, int in_stride, int in_distance,
                      int* out, int out_stride, int out_distance, int, int batch,
                      size_t* workspace) {
  auto list = [&](int* p) { return p ? std::vector<long>(p, p + rank) : std::vector<long>(); };
  plans[handle] = {list(shape),
                   {list(in), in_stride, in_distance},
                   {list(out), out_stride, out_distance},
                   batch};
  *workspace = 128;
  return 0;
}
API cufftMakePlan1d(int handle, int n, int type, int batch, size_t* workspace) {
  return cufftMakePlanMany(handle, 1, &n, 0, 1, 0, 0, 1, 0, type, batch, workspace);
}
using C = std::complex<float>;
API cufftExecC2C(int handle, C* in, C* out, int sign) { return execute(handle, in, out, sign); }
API cufftExecZ2Z(int handle, Z* in, Z* out, int sign) { return execute(handle, in, out, sign); }
API cufftExecR2C(int handle, float* in, C* out) { return execute(handle, in, out, -1); }
API cufftExecD2Z(int handle, double* in, Z* out) { return execute(handle, in, out, -1); }
API cufftExecC2R(int handle, C* in, float* out) { return execute(handle, in, out, 1); }
API cufftExecZ2D(int handle, Z* in, double* out) { return execute(handle, in, out, 1); }
