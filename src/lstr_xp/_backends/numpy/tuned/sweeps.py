"""u ← gain (Av − cu) and w = Aᴴu in one read of A, for the rows from `start` to `stop`.

Each kernel leaves its share of w in its own row of `shares`, and returns its share of ‖u‖². Both
are summed in double precision, since a tall matrix adds many terms to each. Where rows are taken in
fours, those past the end repeat the last one, with a weight of zero.
"""

import numpy as np

from ...._typing import Array
from .jit import ZERO, as_written, reordered


@as_written
def update_entry(u: Array, i: int, product: complex, c: float, gain: float) -> float:
    """uᵢ ← gain (product − cuᵢ), and |uᵢ|². To multiply it out could leave the range."""
    u[i] = gain * (product - c * u[i])
    real, imag = np.float64(u[i].real), np.float64(u[i].imag)
    return real * real + imag * imag


@reordered
def by_rows(
    part: int, start: int, stop: int, A: Array, n: int, v: Array, u: Array, c: float, gain: float,
    shares: Array,
) -> float:  # fmt: skip
    """A real matrix with contiguous rows, four rows at a time.

    One loop multiplies four rows from memory by v, and adds the four before them, still in cache,
    to w. So the stream from memory never pauses.
    """
    w, square, last = part * n, 0.0, stop - 1
    for j in range(n):
        shares[w + j] = 0
    u0 = u1 = u2 = u3 = ZERO
    b0 = b1 = b2 = b3 = start * n
    for i in range(start, stop + 4, 4):
        a0, a1 = min(i, last) * n, min(i + 1, last) * n
        a2, a3 = min(i + 2, last) * n, min(i + 3, last) * n
        s0 = s1 = s2 = s3 = ZERO
        for j in range(n):
            s0 += A[a0 + j] * v[j]
            s1 += A[a1 + j] * v[j]
            s2 += A[a2 + j] * v[j]
            s3 += A[a3 + j] * v[j]
            shares[w + j] += A[b0 + j] * u0 + A[b1 + j] * u1 + A[b2 + j] * u2 + A[b3 + j] * u3
        for k in range(i, i + 4):  # the sums and the weights move up by one
            s, s0, s1, s2 = s0, s1, s2, s3
            u0, u1, u2, u3 = u1, u2, u3, ZERO
            if k < stop:
                square += update_entry(u, k, s, c, gain)
                u3 = u[k]
        b0, b1, b2, b3 = a0, a1, a2, a3
    return square


@reordered
def by_complex_rows(
    part: int, start: int, stop: int, A: Array, n: int, p: Array, q: Array, u: Array, c: float,
    gain: float, shares: Array,
) -> float:  # fmt: skip
    """Complex vectors in real arithmetic, which the compiler can vectorise.

    A has n reals in a row. For a row a, Av = a·p + i a·q. A share is P = Σ a Re uᵢ, and after it
    Q = Σ a Im uᵢ.
    """
    P, Q, square, last = 2 * part * n, (2 * part + 1) * n, 0.0, stop - 1
    for j in range(2 * n):
        shares[P + j] = 0
    for i in range(start, stop, 4):
        a0, a1, a2, a3 = i * n, min(i + 1, last) * n, min(i + 2, last) * n, min(i + 3, last) * n
        r0 = r1 = r2 = r3 = s0 = s1 = s2 = s3 = u0 = u1 = u2 = u3 = ZERO
        for j in range(n):
            r0, s0 = r0 + A[a0 + j] * p[j], s0 + A[a0 + j] * q[j]
            r1, s1 = r1 + A[a1 + j] * p[j], s1 + A[a1 + j] * q[j]
            r2, s2 = r2 + A[a2 + j] * p[j], s2 + A[a2 + j] * q[j]
            r3, s3 = r3 + A[a3 + j] * p[j], s3 + A[a3 + j] * q[j]
        for k in range(i, i + 4):
            r, r0, r1, r2 = r0, r1, r2, r3
            s, s0, s1, s2 = s0, s1, s2, s3
            u0, u1, u2, u3 = u1, u2, u3, ZERO
            if k < stop:
                square += update_entry(u, k, complex(r, s), c, gain)
                u3 = u[k]
        for j in range(n):
            e0, e1, e2, e3 = A[a0 + j], A[a1 + j], A[a2 + j], A[a3 + j]
            shares[P + j] += e0 * u0.real + e1 * u1.real + e2 * u2.real + e3 * u3.real
            shares[Q + j] += e0 * u0.imag + e1 * u1.imag + e2 * u2.imag + e3 * u3.imag
    return square


@reordered
def by_panels(
    part: int, start: int, stop: int, A: Array, m: int, height: int, products: Array, n: int,
    v: Array, u: Array, c: float, gain: float, shares: Array,
) -> float:  # fmt: skip
    """A dense matrix with contiguous columns, in panels of rows that stay in cache."""
    w, square = part * n, 0.0
    for j in range(n):
        shares[w + j] = 0
    for top in range(start, stop, height):
        end, mine = min(top + height, stop), part * height - top
        for i in range(top, end):
            products[mine + i] = 0
        for j in range(0, n - 3, 4):
            a0, a1, a2, a3 = j * m, (j + 1) * m, (j + 2) * m, (j + 3) * m
            v0, v1, v2, v3 = v[j], v[j + 1], v[j + 2], v[j + 3]
            for i in range(top, end):
                products[mine + i] += (
                    A[a0 + i] * v0 + A[a1 + i] * v1 + A[a2 + i] * v2 + A[a3 + i] * v3
                )
        for j in range(n & -4, n):
            v0 = v[j]
            for i in range(top, end):
                products[mine + i] += A[j * m + i] * v0
        for i in range(top, end):
            square += update_entry(u, i, products[mine + i], c, gain)
        for j in range(n - 1, -1, -4):  # the columns read last are the nearest in cache
            a0, a1, a2, a3 = j * m, max(j - 1, 0) * m, max(j - 2, 0) * m, max(j - 3, 0) * m
            s0 = s1 = s2 = s3 = ZERO
            for i in range(top, end):
                s0 += A[a0 + i].conjugate() * u[i]
                s1 += A[a1 + i].conjugate() * u[i]
                s2 += A[a2 + i].conjugate() * u[i]
                s3 += A[a3 + i].conjugate() * u[i]
            for k in range(min(4, j + 1)):
                shares[w + j - k] += s0
                s0, s1, s2 = s1, s2, s3
    return square
