"""u ← gain (Av − cu) and w = Aᴴu in one read of A, for the rows from `start` to `stop`.

Each kernel leaves its share of w in its own row of `shares`, and returns its share of ‖u‖². Both
are summed in double precision, since a tall matrix adds many terms to each.
"""

import numpy as np

from ...._typing import Array
from .jit import as_written, reordered


@as_written
def _update(u: Array, i: int, product: complex, c: float, gain: float) -> float:
    u[i] = gain * (product - c * u[i])
    return float(u[i].real) ** 2 + float(u[i].imag) ** 2


@reordered
def by_rows(
    part: int, start: int, stop: int, A: Array, v: Array, u: Array, c: float, gain: float,
    shares: Array,
) -> float:  # fmt: skip
    """A real matrix with contiguous rows, four rows at a time.

    One loop multiplies four rows from memory by v, and adds the four before them, still in cache,
    to w. So the stream from memory never pauses.
    """
    w, square, zero = shares[part], 0.0, u.dtype.type(0)
    w[:] = 0
    u0 = u1 = u2 = u3 = zero
    b0 = b1 = b2 = b3 = A[start]
    for i in range(start, stop + 4, 4):
        last = stop - 1  # rows past the end repeat the last one, with a weight of zero
        a0, a1, a2, a3 = (
            A[min(i, last)],
            A[min(i + 1, last)],
            A[min(i + 2, last)],
            A[min(i + 3, last)],
        )
        s0 = s1 = s2 = s3 = zero
        for j in range(len(v)):
            s0 += a0[j] * v[j]
            s1 += a1[j] * v[j]
            s2 += a2[j] * v[j]
            s3 += a3[j] * v[j]
            w[j] += b0[j] * u0 + b1[j] * u1 + b2[j] * u2 + b3[j] * u3
        for r, product in enumerate((s0, s1, s2, s3)):
            if i + r < stop:
                square += _update(u, i + r, product, c, gain)
        u0 = u[i] if i < stop else zero
        u1 = u[i + 1] if i + 1 < stop else zero
        u2 = u[i + 2] if i + 2 < stop else zero
        u3 = u[i + 3] if i + 3 < stop else zero
        b0, b1, b2, b3 = a0, a1, a2, a3
    return square


@reordered
def by_complex_rows(
    part: int, start: int, stop: int, A: Array, v: Array, u: Array, c: float, gain: float,
    shares: Array,
) -> float:  # fmt: skip
    """Complex vectors in real arithmetic, which the compiler can vectorise.

    A is real, or a complex matrix seen as pairs of reals. For a row a, Av = a·p + i a·q, and w is
    put together from P = Σ a Re uᵢ and Q = Σ a Im uᵢ.
    """
    width, square, zero, last = A.shape[1], 0.0, v.real.dtype.type(0), stop - 1
    p, q, paired = np.empty(width, v.real.dtype), np.empty(width, v.real.dtype), width > len(v)
    for j in range(len(v)):
        if paired:
            p[2 * j], p[2 * j + 1], q[2 * j], q[2 * j + 1] = (
                v[j].real,
                -v[j].imag,
                v[j].imag,
                v[j].real,
            )
        else:
            p[j], q[j] = v[j].real, v[j].imag
    P, Q, tail = np.zeros(width), np.zeros(width), np.zeros(4, u.dtype)
    for i in range(start, stop, 4):
        a0, a1, a2, a3 = A[i], A[min(i + 1, last)], A[min(i + 2, last)], A[min(i + 3, last)]
        r0 = r1 = r2 = r3 = s0 = s1 = s2 = s3 = zero
        for j in range(width):
            r0, s0 = r0 + a0[j] * p[j], s0 + a0[j] * q[j]
            r1, s1 = r1 + a1[j] * p[j], s1 + a1[j] * q[j]
            r2, s2 = r2 + a2[j] * p[j], s2 + a2[j] * q[j]
            r3, s3 = r3 + a3[j] * p[j], s3 + a3[j] * q[j]
        tail[:] = 0  # rows past the end repeat the last one, with a weight of zero
        for k, (real, imag) in enumerate(((r0, s0), (r1, s1), (r2, s2), (r3, s3))):
            if i + k < stop:
                square += _update(u, i + k, complex(real, imag), c, gain)
                tail[k] = u[i + k]
        u0, u1, u2, u3 = tail[0], tail[1], tail[2], tail[3]
        for j in range(width):
            P[j] += a0[j] * u0.real + a1[j] * u1.real + a2[j] * u2.real + a3[j] * u3.real
            Q[j] += a0[j] * u0.imag + a1[j] * u1.imag + a2[j] * u2.imag + a3[j] * u3.imag
    for j in range(len(v)):
        if paired:
            shares[part, j] = complex(P[2 * j] + Q[2 * j + 1], Q[2 * j] - P[2 * j + 1])
        else:
            shares[part, j] = complex(P[j], Q[j])
    return square


@reordered
def by_panels(
    part: int, start: int, stop: int, columns: Array, height: int, v: Array, u: Array, c: float,
    gain: float, shares: Array,
) -> float:  # fmt: skip
    """A dense matrix with contiguous columns, in panels of rows that stay in cache."""
    w, square, zero, n = shares[part], 0.0, u.dtype.type(0), len(v)
    w[:] = 0
    for top in range(start, stop, height):
        end = min(top + height, stop)
        product, piece = np.zeros(end - top, u.dtype), u[top:end]
        for j in range(0, n - 3, 4):
            a0, a1 = columns[j, top:end], columns[j + 1, top:end]
            a2, a3 = columns[j + 2, top:end], columns[j + 3, top:end]
            v0, v1, v2, v3 = v[j], v[j + 1], v[j + 2], v[j + 3]
            for i in range(len(piece)):
                product[i] += a0[i] * v0 + a1[i] * v1 + a2[i] * v2 + a3[i] * v3
        for j in range(n - n % 4, n):
            a0, v0 = columns[j, top:end], v[j]
            for i in range(len(piece)):
                product[i] += a0[i] * v0
        for i in range(len(piece)):
            square += _update(piece, i, product[i], c, gain)
        for j in range(n - 1, -1, -4):  # the columns read last are the nearest in cache
            a0, a1 = columns[j, top:end], columns[max(j - 1, 0), top:end]
            a2, a3 = columns[max(j - 2, 0), top:end], columns[max(j - 3, 0), top:end]
            s0 = s1 = s2 = s3 = zero
            for i in range(len(piece)):
                s0 += np.conj(a0[i]) * piece[i]
                s1 += np.conj(a1[i]) * piece[i]
                s2 += np.conj(a2[i]) * piece[i]
                s3 += np.conj(a3[i]) * piece[i]
            for k, total in enumerate((s0, s1, s2, s3)):
                if k <= j:
                    w[j - k] += total
    return square


@reordered
def by_sparse_rows(
    part: int, start: int, stop: int, values: Array, indices: Array, pointers: Array, v: Array,
    u: Array, c: float, gain: float, shares: Array,
) -> float:  # fmt: skip
    """A CSR matrix. One loop multiplies a row by v and adds the row before it to w.

    Their cache misses then overlap. Indices are unsigned, so no access tests for a negative one.
    """
    w, square, zero = shares[part], 0.0, shares.dtype.type(0)
    w[:] = 0
    one, two = np.uint64(1), np.uint64(2)
    p = p_end = np.uint64(0)  # the entries of the row before, which has this weight
    weight = zero
    for i in range(start, stop):
        j, j_end = np.uint64(pointers[i]), np.uint64(pointers[i + 1])
        s0 = s1 = zero
        while j + two <= j_end and p + two <= p_end:
            s0 += values[j] * v[indices[j]]
            s1 += values[j + one] * v[indices[j + one]]
            w[indices[p]] += np.conj(values[p]) * weight
            w[indices[p + one]] += np.conj(values[p + one]) * weight
            j, p = j + two, p + two
        while j < j_end:
            s0 += values[j] * v[indices[j]]
            j += one
        while p < p_end:
            w[indices[p]] += np.conj(values[p]) * weight
            p += one
        square += _update(u, i, s0 + s1, c, gain)
        p, p_end, weight = np.uint64(pointers[i]), j_end, u[i]
    for k in range(p, p_end):
        w[indices[k]] += np.conj(values[k]) * weight
    return square


@as_written
def gather(part: int, start: int, stop: int, shares: Array, w: Array) -> None:
    """w ← the sum of the shares."""
    total, out = shares[0, start:stop], w[start:stop]
    for k in range(1, len(shares)):
        share = shares[k, start:stop]
        for j in range(len(total)):
            total[j] += share[j]
    for j in range(len(total)):
        out[j] = total[j]
