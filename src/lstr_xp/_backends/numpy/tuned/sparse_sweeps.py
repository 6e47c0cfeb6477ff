"""Both products of a Golub–Kahan step with an m × n matrix A in compressed sparse rows (CSR).

Each sweep has the arguments and the results that `dense_sweeps` describes. For each row aᵢ in a
thread's range, it computes

    uᵢ ← gain (aᵢ·v − cuᵢ)    (a gather from v),
    w ← w + conj(aᵢ) uᵢ       (a scatter into w),

and it returns Σ|uᵢ|². The entries of row i are values[j], in the columns indices[j], for
pointers[i] ≤ j < pointers[i + 1]. Their columns may be unsorted or repeated.

The time goes mostly to cache misses in v and w, and the three sweeps differ in how they avoid them:

    sweep_csr      takes one row at a time, for short rows or a short v.
    sweep_bands    takes several long rows together, so that they share cache lines.
    sweep_strips   takes a copy of A in strips of columns, for long rows with scattered columns.

No kernel here allows reassociation, because the compiler would then use gather instructions, which
can take twice as long. The loops are unrolled by hand instead. Each inner product has two
accumulators, s0 and s1, so that an addition need not wait for the one before it.
"""

from ...._typing import Array
from .dense_sweeps import update_entry
from .jit import allow_fma, strict
from .source import pointer_to, prefetch

# A band is this many consecutive rows. The number is heuristic: more rows reuse each cache line of
# v and w more often, but are also more streams to read from memory at once.
BAND_ROWS = 16

# A row of a band advances by this many entries before the next row has its turn. The number is
# heuristic: a longer chunk has less loop overhead, but evicts more of v and w from the L1 cache.
CHUNK_ENTRIES = 64

# The loops over a chunk take this many entries at a time, to spread their overhead. The gather in
# `sweep_bands` is written out for this number.
CHUNK_UNROLL = 4

# Each thread uses `BAND_ROWS` entries of a shared workspace. A gap of the same length keeps the
# entries of different threads on different cache lines.
BAND_STRIDE = 2 * BAND_ROWS

# A strip is this many consecutive columns. Its part of v or of w takes 256 KiB in real double
# precision, and so stays in the L2 cache. A column index within a strip fits in 16 bits.
STRIP_COLUMNS = 2**15

# `sweep_strips` prefetches the values of A this many entries (2 KiB of doubles) before their use.
# The distance is heuristic: it must cover the latency of memory, and too early a load is evicted.
PREFETCH_DISTANCE = 256


@allow_fma
def sweep_csr(
    part: int,
    start: int,
    stop: int,
    values: Array,
    indices: Array,
    pointers: Array,
    n: int,
    v: Array,
    u: Array,
    c: float,
    gain: float,
    partial_w: Array,
) -> float:
    """uᵢ ← gain (aᵢ·v − cuᵢ) and w ← w + conj(aᵢ₋₁) uᵢ₋₁, for one row i after another.

    One loop gathers for row i and scatters row i − 1, so that their cache misses overlap.
    """
    w = pointer_to(partial_w, part * n)
    square = 0.0
    weight = 0.0  # This is uᵢ₋₁, in double precision.
    for j in range(n):
        w[j] = 0
    p = p_end = 0  # The entries of row i − 1 from p up to p_end are still to be scattered.
    for i in range(start, stop):
        j = pointers[i]
        j_end = pointers[i + 1]
        s0 = s1 = 0.0
        while j + 2 <= j_end and p + 2 <= p_end:
            s0 += values[j] * v[indices[j]]
            s1 += values[j + 1] * v[indices[j + 1]]
            w[indices[p]] += values[p].conjugate() * weight
            w[indices[p + 1]] += values[p + 1].conjugate() * weight
            j += 2
            p += 2
        # The two rows may differ in length, so each is finished separately.
        while j < j_end:
            s0 += values[j] * v[indices[j]]
            j += 1
        while p < p_end:
            w[indices[p]] += values[p].conjugate() * weight
            p += 1
        square += update_entry(u, i, s0 + s1, c, gain)
        p = pointers[i]
        p_end = j_end
        weight = u[i]
    # The last row has no successor whose loop would scatter it.
    for k in range(p, p_end):
        w[indices[k]] += values[k].conjugate() * weight
    return square


@allow_fma
def sweep_bands(
    part: int,
    start: int,
    stop: int,
    values: Array,
    indices: Array,
    pointers: Array,
    products: Array,
    n: int,
    v: Array,
    u: Array,
    c: float,
    gain: float,
    partial_w: Array,
) -> float:
    """u_I ← gain (A_I v − cu_I) and w ← w + A_Iᴴ u_I, for each band I of `BAND_ROWS` rows.

    Neighbouring rows tend to touch neighbouring columns, but one long row would evict v or w from
    the L1 cache before the next row could reuse the lines. So the rows of a band take turns, and
    each advances by `CHUNK_ENTRIES` entries in its turn. `products` is a workspace for A_I v.
    """
    w = pointer_to(partial_w, part * n)
    square = 0.0
    for j in range(n):
        w[j] = 0
    for top in range(start, stop, BAND_ROWS):
        end = min(top + BAND_ROWS, stop)
        offset = BAND_STRIDE * part - top  # The product of row i with v is products[offset + i].
        longest = 0
        for i in range(top, end):
            longest = max(longest, pointers[i + 1] - pointers[i])
            products[offset + i] = 0

        # Gather A_I v.
        for chunk in range(0, longest, CHUNK_ENTRIES):
            for i in range(top, end):
                j = pointers[i] + chunk
                j_end = min(j + CHUNK_ENTRIES, pointers[i + 1])
                s0 = s1 = 0.0
                while j + CHUNK_UNROLL <= j_end:
                    s0 += values[j] * v[indices[j]] + values[j + 1] * v[indices[j + 1]]
                    s1 += values[j + 2] * v[indices[j + 2]] + values[j + 3] * v[indices[j + 3]]
                    j += CHUNK_UNROLL
                while j < j_end:
                    s0 += values[j] * v[indices[j]]
                    j += 1
                products[offset + i] += s0 + s1

        for i in range(top, end):
            square += update_entry(u, i, products[offset + i], c, gain)

        # Scatter A_Iᴴ u_I. This band is in cache, so memory would be idle. The loop therefore
        # prefetches one entry of the next band for each entry that it scatters.
        prefetch_at = pointers[end]
        for chunk in range(0, longest, CHUNK_ENTRIES):
            for i in range(top, end):
                j = pointers[i] + chunk
                j_end = min(j + CHUNK_ENTRIES, pointers[i + 1])
                weight = 1.0 * u[i]  # The factor widens uᵢ to double precision.
                while j + CHUNK_UNROLL <= j_end:
                    prefetch(values, prefetch_at)
                    prefetch(indices, prefetch_at)
                    for k in range(CHUNK_UNROLL):
                        w[indices[j + k]] += values[j + k].conjugate() * weight
                    j += CHUNK_UNROLL
                    prefetch_at += CHUNK_UNROLL
                while j < j_end:
                    w[indices[j]] += values[j].conjugate() * weight
                    j += 1
    return square


@strict
def copy_into_strips(
    part: int,
    start: int,
    stop: int,
    values: Array,
    indices: Array,
    pointers: Array,
    strip_count: int,
    strip_values: Array,
    strip_indices: Array,
    segment_ends: Array,
) -> None:
    """Copy a thread's entries in the order of strip and then row, by a counting sort.

    A segment is the part of one row in one strip. The segment of row i in strip s has the number

        strip_count · start + s · (stop − start) + (i − start).

    `segment_ends` must hold zeros, and receives the position after each segment's last entry.
    `strip_indices` receives each entry's column, counted from the left edge of its strip.
    """
    offset = strip_count * start - start
    height = stop - start
    position = pointers[start]

    # Count the entries of each segment.
    for i in range(start, stop):
        for j in range(pointers[i], pointers[i + 1]):
            segment_ends[offset + indices[j] // STRIP_COLUMNS * height + i] += 1

    # Replace each count by the position at which its segment begins.
    for segment in range(strip_count * start, strip_count * stop):
        next_position = position + segment_ends[segment]
        segment_ends[segment] = position
        position = next_position

    # Append each entry to its segment. This advances each position to the end of its segment.
    for i in range(start, stop):
        for j in range(pointers[i], pointers[i + 1]):
            segment = offset + indices[j] // STRIP_COLUMNS * height + i
            k = segment_ends[segment]
            value = values[j]
            column = indices[j] % STRIP_COLUMNS
            strip_values[k] = value
            strip_indices[k] = column
            segment_ends[segment] = k + 1


@allow_fma
def sweep_strips(
    part: int,
    start: int,
    stop: int,
    values: Array,
    indices: Array,
    segment_ends: Array,
    pointers: Array,
    products: Array,
    n: int,
    v: Array,
    u: Array,
    c: float,
    gain: float,
    partial_w: Array,
) -> float:
    """u ← gain (Σ_S A_S v_S − cu), and then w_S = A_Sᴴu, over the strips S of columns.

    The matrix is the output of `copy_into_strips` for the same ranges of rows. It is read twice,
    but no access to v or w misses the cache. `products` is a workspace of m entries for Av.
    """
    w = pointer_to(partial_w, part * n)
    square = 0.0
    strip_count = (n + STRIP_COLUMNS - 1) // STRIP_COLUMNS
    first_segment = strip_count * start
    for j in range(n):
        w[j] = 0
    for i in range(start, stop):
        products[i] = 0

    # Gather Av.
    j = pointers[start]
    segment = first_segment
    for left in range(0, n, STRIP_COLUMNS):
        v_strip = pointer_to(v, left)
        for i in range(start, stop):
            j_end = segment_ends[segment]
            s0 = s1 = 0.0
            while j + 2 <= j_end:
                prefetch(values, j + PREFETCH_DISTANCE)
                s0 += values[j] * v_strip[indices[j]]
                s1 += values[j + 1] * v_strip[indices[j + 1]]
                j += 2
            if j < j_end:
                s0 += values[j] * v_strip[indices[j]]
            products[i] += s0 + s1
            j = j_end
            segment += 1

    for i in range(start, stop):
        square += update_entry(u, i, products[i], c, gain)

    # Scatter Aᴴu.
    j = pointers[start]
    segment = first_segment
    for left in range(0, n, STRIP_COLUMNS):
        w_strip = pointer_to(w, left)
        for i in range(start, stop):
            j_end = segment_ends[segment]
            weight = 1.0 * u[i]  # The factor widens uᵢ to double precision.
            while j + 2 <= j_end:
                prefetch(values, j + PREFETCH_DISTANCE)
                w_strip[indices[j]] += values[j].conjugate() * weight
                w_strip[indices[j + 1]] += values[j + 1].conjugate() * weight
                j += 2
            if j < j_end:
                w_strip[indices[j]] += values[j].conjugate() * weight
            j = j_end
            segment += 1
    return square
