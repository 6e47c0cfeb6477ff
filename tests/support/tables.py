"""Random matrices with gaps, unscaled rows, and unscaled or uncentred columns."""

import numpy as np

KINDS = "gap", "columns", "one column", "rows", "one row", "uncentred", "diagonal", "dummies"


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def gaussian(rng, dtype, *shape):
    return rng.standard_normal(shape) + (
        1j * rng.standard_normal(shape) if dtype.kind == "c" else 0
    )


def table(rng, dtype):
    """A of norm 1 and its rank. Its scales span up to all the digits of the dtype."""
    n = int(np.exp(rng.uniform(0.7, np.log(40))))
    m = pick(rng, n, n + 3, 3 * n, 120, max(1, n // 2))
    A, rank = gaussian(rng, dtype, m, n), min(m, n)
    kind, span = pick(rng, *KINDS), np.finfo(dtype).eps ** -rng.random()
    if kind == "gap":
        left, _, right = np.linalg.svd(A, full_matrices=False)
        values = rng.uniform(0.3, 1, rank)
        values[rng.integers(1, max(rank, 2)) :] /= span
        A = (left * values) @ right
    elif kind in ("columns", "diagonal"):
        A = (A if kind == "columns" else np.eye(m, n)) * span ** rng.random(n)
    elif kind == "one column":
        A[:, rng.integers(n)] *= span ** pick(rng, 1, -1)
    elif kind == "rows":
        A *= span ** rng.random((m, 1))
    elif kind == "one row":
        A[rng.integers(m)] *= span
    elif kind == "uncentred":
        A = (A + span ** (rng.random(n) / 2)) * span ** (rng.random(n) / 2)
        A[:, 0] = 1
    elif m > n + 3:  # a constant beside the indicators of three groups, which add up to it
        groups = np.eye(3)[np.r_[0:3, rng.integers(3, size=m - 3)]]
        A, rank = np.column_stack([A * span ** (rng.random(n) / 2), np.ones(m), groups]), n + 3
    return A * 2.0 ** -np.round(np.log2(np.linalg.norm(A, 2))), rank


def observations(rng, A, dtype):
    """A fit with no residual, a small one of either kind, or little else."""
    (m, n), columns = A.shape, np.linalg.norm(A, axis=0)
    x = gaussian(rng, dtype, n)
    image = A @ pick(rng, np.ones(n), x, x / np.where(columns, columns, 1))
    image, noise = image / np.linalg.norm(image), gaussian(rng, dtype, m) / m**0.5
    basis, level = np.linalg.qr(A)[0], np.finfo(dtype).eps ** rng.random()
    outside = noise - basis @ (basis.conj().T @ noise)
    return pick(rng, image, image + level * noise, image + level * outside, noise)
