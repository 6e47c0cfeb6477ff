// As much of half precision as CuPy's float16 is built on.
#pragma once
struct __half_raw {
  unsigned short x;
};
struct __half {
  _Float16 value;
  __half() = default;
  __half(__half_raw raw) : value(__builtin_bit_cast(_Float16, raw.x)) {}
  template <class T, class = decltype(_Float16(T()) * T())>
  __half(T x) : value(x) {}
  operator float() const { return value; }
  operator __half_raw() const { return {__builtin_bit_cast(unsigned short, value)}; }
};
typedef __half half;
inline unsigned short __half_as_ushort(half x) { return __half_raw(x).x; }
inline half __ushort_as_half(unsigned short x) { return __half_raw{x}; }
inline float __half2float(half x) { return x; }
inline half __float2half_rn(float x) { return x; }
