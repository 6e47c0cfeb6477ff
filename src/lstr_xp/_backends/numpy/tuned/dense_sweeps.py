"""Both products of a Golub–Kahan step with a dense m × n matrix A, in one pass over A.

A sweep computes

    u ← gain (Av − cu),    w = Aᴴu,    ‖u‖².

The new uᵢ depends only on row aᵢ of A, and w = Σᵢ conj(aᵢ) uᵢ. So a row can serve both products
while it is in cache. The products are limited by the bandwidth of memory, and this halves the
traffic.

Each thread takes the rows from `start` to `stop`. It writes its partial sum of w to row `part` of
`partial_w`, and returns its partial sum of ‖u‖². Both are accumulated in double precision, since a
tall matrix adds many terms to each. `source` describes the other conventions of a kernel.

Each kernel is unrolled over four rows or four columns, so that one load or store of a vector's
entry serves four entries of A. Where fewer than four rows remain, the last row is repeated with a
weight of zero, which saves a separate loop for the remainder.

The compiler may reassociate these sums. So even an edit that is algebraically neutral can change
the machine code, and with it the speed and the rounding.
"""

import numpy as np

from ...._typing import Array
from .jit import NARROW_ZERO, allow_reassociation, strict


@strict
def update_entry(u: Array, i: int, product: complex, c: float, gain: float) -> float:
    """Set uᵢ ← gain (product − cuᵢ), and return |uᵢ|² in double precision.

    The kernel is strict because multiplying out the bracket could overflow or underflow.
    """
    u[i] = gain * (product - c * u[i])
    real = np.float64(u[i].real)
    imag = np.float64(u[i].imag)
    return real * real + imag * imag


@allow_reassociation
def sweep_rows(
    part: int,
    start: int,
    stop: int,
    A: Array,
    n: int,
    v: Array,
    u: Array,
    c: float,
    gain: float,
    partial_w: Array,
) -> float:
    """For real A in C order: uᵢ ← gain (aᵢ·v − cuᵢ) and w ← w + uᵢaᵢ, four rows at a time.

    The loop is pipelined. One pass over the columns multiplies four new rows by v, and adds the
    previous four rows, which are still in cache, to w. So the stream from memory never pauses. The
    first pass adds with weights of zero, and one extra pass adds the final rows.
    """
    w_offset = part * n
    square = 0.0
    last = stop - 1
    for j in range(n):
        partial_w[w_offset + j] = 0
    # The previous four rows begin at the offsets b0, …, b3 of A, and have the weights u0, …, u3.
    u0 = u1 = u2 = u3 = NARROW_ZERO
    b0 = b1 = b2 = b3 = start * n
    for i in range(start, stop + 4, 4):
        # The new rows begin at the offsets a0, …, a3, and their products with v are s0, …, s3.
        a0 = min(i, last) * n
        a1 = min(i + 1, last) * n
        a2 = min(i + 2, last) * n
        a3 = min(i + 3, last) * n
        s0 = s1 = s2 = s3 = NARROW_ZERO
        for j in range(n):
            s0 += A[a0 + j] * v[j]
            s1 += A[a1 + j] * v[j]
            s2 += A[a2 + j] * v[j]
            s3 += A[a3 + j] * v[j]
            partial_w[w_offset + j] += (
                A[b0 + j] * u0 + A[b1 + j] * u1 + A[b2 + j] * u2 + A[b3 + j] * u3
            )
        # Scalars cannot be indexed, so the products and the weights act as shift registers. Each
        # turn takes the product of row k from the front, and appends the weight of row k.
        for k in range(i, i + 4):
            s, s0, s1, s2 = s0, s1, s2, s3
            u0, u1, u2, u3 = u1, u2, u3, NARROW_ZERO
            if k < stop:
                square += update_entry(u, k, s, c, gain)
                u3 = u[k]
        b0, b1, b2, b3 = a0, a1, a2, a3
    return square


@allow_reassociation
def sweep_complex_rows(
    part: int,
    start: int,
    stop: int,
    A: Array,
    n: int,
    p: Array,
    q: Array,
    u: Array,
    c: float,
    gain: float,
    partial_w: Array,
) -> float:
    """The sweep for complex vectors and A in C order, in real arithmetic, which can be vectorised.

    Here a row aₖ of A consists of n reals, and the real vectors p and q represent v. The kernel
    computes, four rows at a time,

        uₖ ← gain (aₖ·p + i aₖ·q − cuₖ),    P ← P + aₖ Re uₖ,    Q ← Q + aₖ Im uₖ.

    The thread's row of `partial_w` holds P and then Q. `maps.ComplexRowsMap` forms p and q from v,
    and w from P and Q.
    """
    P_offset = 2 * part * n
    Q_offset = (2 * part + 1) * n
    square = 0.0
    last = stop - 1
    for j in range(2 * n):
        partial_w[P_offset + j] = 0
    for i in range(start, stop, 4):
        a0 = i * n
        a1 = min(i + 1, last) * n
        a2 = min(i + 2, last) * n
        a3 = min(i + 3, last) * n
        # The product of the first row with v is r0 + i s0, and likewise for the other three.
        r0 = r1 = r2 = r3 = NARROW_ZERO
        s0 = s1 = s2 = s3 = NARROW_ZERO
        u0 = u1 = u2 = u3 = NARROW_ZERO
        for j in range(n):
            r0 = r0 + A[a0 + j] * p[j]
            s0 = s0 + A[a0 + j] * q[j]
            r1 = r1 + A[a1 + j] * p[j]
            s1 = s1 + A[a1 + j] * q[j]
            r2 = r2 + A[a2 + j] * p[j]
            s2 = s2 + A[a2 + j] * q[j]
            r3 = r3 + A[a3 + j] * p[j]
            s3 = s3 + A[a3 + j] * q[j]
        # Each turn shifts out the product of row k, and shifts in the weight of row k.
        for k in range(i, i + 4):
            r, r0, r1, r2 = r0, r1, r2, r3
            s, s0, s1, s2 = s0, s1, s2, s3
            u0, u1, u2, u3 = u1, u2, u3, NARROW_ZERO
            if k < stop:
                square += update_entry(u, k, complex(r, s), c, gain)
                u3 = u[k]
        for j in range(n):
            e0 = A[a0 + j]
            e1 = A[a1 + j]
            e2 = A[a2 + j]
            e3 = A[a3 + j]
            partial_w[P_offset + j] += e0 * u0.real + e1 * u1.real + e2 * u2.real + e3 * u3.real
            partial_w[Q_offset + j] += e0 * u0.imag + e1 * u1.imag + e2 * u2.imag + e3 * u3.imag
    return square


@allow_reassociation
def sweep_panels(
    part: int,
    start: int,
    stop: int,
    A: Array,
    m: int,
    height: int,
    products: Array,
    n: int,
    v: Array,
    u: Array,
    c: float,
    gain: float,
    partial_w: Array,
) -> float:
    """For A in Fortran order: u_I ← gain (A_I v − cu_I) and w ← w + A_Iᴴ u_I, for each panel I.

    A panel is `height` consecutive rows, chosen so that it stays in cache between the two products.
    `products` is a workspace for A_I v, with `height` entries for each thread.
    """
    w_offset = part * n
    square = 0.0
    for j in range(n):
        partial_w[w_offset + j] = 0
    for top in range(start, stop, height):
        end = min(top + height, stop)
        offset = part * height - top  # The product of row i with v is products[offset + i].

        # Form A_I v from four columns at a time, and then from the n mod 4 columns that remain.
        for i in range(top, end):
            products[offset + i] = 0
        for j in range(0, n - 3, 4):
            a0 = j * m
            a1 = (j + 1) * m
            a2 = (j + 2) * m
            a3 = (j + 3) * m
            v0 = v[j]
            v1 = v[j + 1]
            v2 = v[j + 2]
            v3 = v[j + 3]
            for i in range(top, end):
                products[offset + i] += (
                    A[a0 + i] * v0 + A[a1 + i] * v1 + A[a2 + i] * v2 + A[a3 + i] * v3
                )
        unrolled_columns = n & -4  # This rounds n down to a multiple of four.
        for j in range(unrolled_columns, n):
            v0 = v[j]
            for i in range(top, end):
                products[offset + i] += A[j * m + i] * v0

        for i in range(top, end):
            square += update_entry(u, i, products[offset + i], c, gain)

        # Form A_Iᴴ u_I from right to left, since the columns read last are the likeliest to be in
        # cache. Column 0 fills up the final group of four, and its extra sums are discarded.
        for j in range(n - 1, -1, -4):
            a0 = j * m
            a1 = max(j - 1, 0) * m
            a2 = max(j - 2, 0) * m
            a3 = max(j - 3, 0) * m
            s0 = s1 = s2 = s3 = NARROW_ZERO
            for i in range(top, end):
                s0 += A[a0 + i].conjugate() * u[i]
                s1 += A[a1 + i].conjugate() * u[i]
                s2 += A[a2 + i].conjugate() * u[i]
                s3 += A[a3 + i].conjugate() * u[i]
            for k in range(min(4, j + 1)):
                partial_w[w_offset + j - k] += s0
                s0, s1, s2 = s1, s2, s3
    return square
