"""The sweeps of a CSR matrix, with the arguments and results of the dense ones.

None is `reordered`: the compiler would use gather instructions, which can take twice as long.
"""

from ...._typing import Array
from .jit import as_written, fused
from .source import onward, prefetch
from .sweeps import update_entry

BAND, STRETCH = 16, 64  # rows that take turns, and the entries of one turn
STRIP = 2**15  # columns whose part of v or of w stays in the second cache
AHEAD = 256  # entries between a prefetch and their use


@fused
def by_rows(
    part: int, start: int, stop: int, values: Array, indices: Array, pointers: Array, n: int,
    v: Array, u: Array, c: float, gain: float, shares: Array,
) -> float:  # fmt: skip
    """One loop multiplies a row by v and adds the row before it to w.

    Their cache misses then overlap.
    """
    w, square, weight = onward(shares, part * n), 0.0, 0.0
    for j in range(n):
        w[j] = 0
    p = p_end = 0  # the entries of the row before, which has this weight
    for i in range(start, stop):
        j, j_end = pointers[i], pointers[i + 1]
        s0 = s1 = 0.0
        while j + 2 <= j_end and p + 2 <= p_end:
            s0 += values[j] * v[indices[j]]
            s1 += values[j + 1] * v[indices[j + 1]]
            w[indices[p]] += values[p].conjugate() * weight
            w[indices[p + 1]] += values[p + 1].conjugate() * weight
            j, p = j + 2, p + 2
        while j < j_end:
            s0 += values[j] * v[indices[j]]
            j += 1
        while p < p_end:
            w[indices[p]] += values[p].conjugate() * weight
            p += 1
        square += update_entry(u, i, s0 + s1, c, gain)
        p, p_end, weight = pointers[i], j_end, u[i]
    for k in range(p, p_end):
        w[indices[k]] += values[k].conjugate() * weight
    return square


@fused
def by_bands(
    part: int, start: int, stop: int, values: Array, indices: Array, pointers: Array, sums: Array,
    n: int, v: Array, u: Array, c: float, gain: float, shares: Array,
) -> float:  # fmt: skip
    """Long rows, one of which would sweep v or w out of the first cache.

    So a band of rows advances together, a stretch at a time. Neighbouring rows tend to touch
    neighbouring columns, and then find them in cache. The next band is fetched during the scatter.
    """
    w, square = onward(shares, part * n), 0.0
    for j in range(n):
        w[j] = 0
    for top in range(start, stop, BAND):
        end, mine, longest = min(top + BAND, stop), 2 * BAND * part - top, 0
        for i in range(top, end):
            sums[mine + i], longest = 0, max(longest, pointers[i + 1] - pointers[i])
        for offset in range(0, longest, STRETCH):
            for i in range(top, end):
                j = pointers[i] + offset
                j_end, s0, s1 = min(j + STRETCH, pointers[i + 1]), 0.0, 0.0
                while j + 4 <= j_end:
                    s0 += values[j] * v[indices[j]] + values[j + 1] * v[indices[j + 1]]
                    s1 += values[j + 2] * v[indices[j + 2]] + values[j + 3] * v[indices[j + 3]]
                    j += 4
                while j < j_end:
                    s0, j = s0 + values[j] * v[indices[j]], j + 1
                sums[mine + i] += s0 + s1
        for i in range(top, end):
            square += update_entry(u, i, sums[mine + i], c, gain)
        ahead = pointers[end]
        for offset in range(0, longest, STRETCH):
            for i in range(top, end):
                j = pointers[i] + offset
                j_end, weight = min(j + STRETCH, pointers[i + 1]), 1.0 * u[i]
                while j + 4 <= j_end:
                    prefetch(values, ahead)
                    prefetch(indices, ahead)
                    for k in range(4):
                        w[indices[j + k]] += values[j + k].conjugate() * weight
                    j, ahead = j + 4, ahead + 4
                while j < j_end:
                    w[indices[j]] += values[j].conjugate() * weight
                    j += 1
    return square


@as_written
def cut_into_strips(
    part: int, start: int, stop: int, values: Array, indices: Array, pointers: Array, strips: int,
    new_values: Array, places: Array, ends: Array,
) -> None:  # fmt: skip
    """Sort a range's entries by strip of columns, and then by row. `ends` must hold zeros.

    It receives the end of each row's segment in each strip, and `places` the columns within one.
    """
    first, height, total = strips * start - start, stop - start, pointers[start]
    for i in range(start, stop):
        for j in range(pointers[i], pointers[i + 1]):
            ends[first + indices[j] // STRIP * height + i] += 1
    for segment in range(strips * start, strips * stop):
        ends[segment], total = total, total + ends[segment]
    for i in range(start, stop):
        for j in range(pointers[i], pointers[i + 1]):
            segment = first + indices[j] // STRIP * height + i
            k = ends[segment]
            new_values[k], places[k], ends[segment] = values[j], indices[j] % STRIP, k + 1


@fused
def by_strips(
    part: int, start: int, stop: int, values: Array, places: Array, ends: Array, pointers: Array,
    sums: Array, n: int, v: Array, u: Array, c: float, gain: float, shares: Array,
) -> float:  # fmt: skip
    """A matrix cut into strips. It is read twice, but no access to v or w misses the cache."""
    w, square, first = onward(shares, part * n), 0.0, (n + STRIP - 1) // STRIP * start
    for j in range(n):
        w[j] = 0
    for i in range(start, stop):
        sums[i] = 0
    j, segment = pointers[start], first
    for left in range(0, n, STRIP):
        strip = onward(v, left)
        for i in range(start, stop):
            j_end, s0, s1 = ends[segment], 0.0, 0.0
            while j + 2 <= j_end:
                prefetch(values, j + AHEAD)
                s0 += values[j] * strip[places[j]]
                s1 += values[j + 1] * strip[places[j + 1]]
                j += 2
            if j < j_end:
                s0 += values[j] * strip[places[j]]
            sums[i] += s0 + s1
            j, segment = j_end, segment + 1
    for i in range(start, stop):
        square += update_entry(u, i, sums[i], c, gain)
    j, segment = pointers[start], first
    for left in range(0, n, STRIP):
        share = onward(w, left)
        for i in range(start, stop):
            j_end, weight = ends[segment], 1.0 * u[i]
            while j + 2 <= j_end:
                prefetch(values, j + AHEAD)
                share[places[j]] += values[j].conjugate() * weight
                share[places[j + 1]] += values[j + 1].conjugate() * weight
                j += 2
            if j < j_end:
                share[places[j]] += values[j].conjugate() * weight
            j, segment = j_end, segment + 1
    return square
