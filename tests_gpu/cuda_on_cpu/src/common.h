// What the parts of the stand-in share: the trace, device memory and element types.
#pragma once
#include <complex>
#include <cstddef>
#include <cstdint>
#include <string>

#define API extern "C" int

// Append "kind name size device stream" to the trace, if it is on.
void note(const char* kind, const std::string& name, long long size, void* stream = nullptr);
// Whether these bytes lie in one allocation of the current device. Says so on stderr if not.
bool resident(const void* pointer, size_t bytes);
int current_device();

inline float conjugate(float x) { return x; }
inline double conjugate(double x) { return x; }
template <class T>
std::complex<T> conjugate(std::complex<T> x) {
  return std::conj(x);
}

// Call f with a value of the type that a cudaDataType names.
template <class F>
int with_type(int type, int unsupported, F f) {
  switch (type) {
    case 0:
      return f(float());
    case 1:
      return f(double());
    case 4:
      return f(std::complex<float>());
    case 5:
      return f(std::complex<double>());
  }
  return unsupported;
}

// The sum of term(i) in the working precision, as a tree, which is how a GPU adds.
template <class T, class F>
T tree_sum(long first, long last, const F& term) {
  if (last - first > 16) {
    long middle = first + (last - first) / 2;
    return tree_sum<T>(first, middle, term) + tree_sum<T>(middle, last, term);
  }
  T sum{};
  for (long i = first; i < last; i++) sum += term(i);
  return sum;
}
