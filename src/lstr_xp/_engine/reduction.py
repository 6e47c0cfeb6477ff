"""The reduction of a tall or wide dense A to a small factor that has the same bidiagonal matrix.

    Tall, A = QR:     ‖Ax − b‖ = ‖[R; 0] x − [Qᴴb; ρ]‖, with ρ² = ‖b‖² − ‖Qᴴb‖².
    Wide, A = RᴴQᴴ:   x = Qz, ‖x‖ = ‖z‖ and Ax = Rᴴz.

Z is the tall one of A and Aᴴ. R is square, but not triangular. It comes from the Gram matrix ZᴴZ,
which takes one pass over A. Q = ZS is never formed, and S is the inverse of R. Another such pass
can factor Q again, as CholeskyQR2 does.

The small problem is on the host. Every array may have a leading axis for the items of a batch.

Fukaya, Nakatsukasa, Yanagisawa and Yamamoto, "CholeskyQR2: a simple and communication-avoiding
algorithm for computing a tall-skinny QR factorization on a large-scale parallel system", 2014.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from .._backends.backend import Backend
from .._backends.gram import GramRequest
from .._backends.vectors import Vectors
from .._operators.requests import Driver
from .._subproblem.per_item import divide, where
from .._subproblem.rounding_floor import sum_growth
from .._typing import Array, PerItem

# The rounding error of the Gram matrix is taken to be this many times its estimate. The margin is
# heuristic: a larger one would send more problems back to A.
GRAM_MARGIN = 4.0


class DenseProblem(NamedTuple):
    """What a reduction needs of a problem, or of a batch."""

    backend: Backend
    # The kernels for one vector, or for the rows of a batch.
    kernels: Vectors
    driver: Driver
    matrix: Array
    # b in its unit, as rows. For a stack, there is one row for each matrix.
    b: Array
    unit: PerItem
    inverse_scale: Array | None


class GramFactor:
    """R and S = R⁻¹ with RᴴR ≈ ZᴴZ, from the eigendecomposition of the Gram matrix.

    The product of Z with the eigenvectors is backward stable, where that with the inverse of a
    Cholesky factor is not. The columns of Z are first scaled to unit norm, so that their units cost
    no accuracy.
    """

    def __init__(self, gram: Array, entry_error: float) -> None:
        """`entry_error` is that of the Gram matrix, relative to the norms of the columns of Z."""
        gram = gram.astype(np.result_type(gram, float))
        norms = np.sqrt(np.einsum("...ii->...i", gram).real)
        inverse_norms = np.where(norms > 0, 1 / norms, 0.0)
        scaled = inverse_norms[..., :, None] * gram * inverse_norms[..., None, :]
        is_diagonal = np.eye(gram.shape[-1])
        values, vectors = np.linalg.eigh(np.where(is_diagonal, 1.0, scaled))
        # An eigenvalue below the rounding error is raised to it, so that R has an inverse.
        rounding = GRAM_MARGIN * entry_error * values[..., -1]
        roots = np.sqrt(np.maximum(values, rounding[..., None]))
        self.R = roots[..., :, None] * vectors.conj().mT * norms[..., None, :]
        self.S = inverse_norms[..., :, None] * vectors / roots[..., None, :]

        longest = norms.max(axis=-1)
        row_norms = np.linalg.norm(gram / (longest * longest)[..., None, None], axis=-1)
        # A lower bound on ‖Z‖.
        self.norm: PerItem = longest * np.sqrt(row_norms.max(axis=-1))
        # An estimate of ‖RᴴR − ZᴴZ‖.
        self.gram_error: PerItem = rounding * longest * longest
        # The ratio of the largest column norm to the least that is not zero.
        self.column_norm_ratio: PerItem = longest * inverse_norms.max(axis=-1)
        # eps κ², the relative error in a least-squares solution for the scaled columns.
        least = values[..., 0]
        self.solution_error: PerItem = np.where(least > 0, rounding / least, np.inf)


class Reduction:
    """The small problem that stands for A and b, and the way from its solution back to x."""

    # These exist only if the reduction `is_usable`.
    factor: GramFactor  # That of the first pass.
    matrix: Array  # [R; 0] or Rᴴ.
    b: Array  # The small problem's right-hand side, with a row for each item.
    b_norm: PerItem
    first_gradient: PerItem  # ‖Aᴴb‖.
    sigma_min: PerItem  # A lower bound on the singular values of R that are not zero.

    def __init__(self, dense: DenseProblem, known: tuple[Array, float] | None = None) -> None:
        """Make the pass over A. The result `is_usable` unless memory or the dtype's range is short.

        `known` holds Aᴴb and ‖b‖² in the unit of b, if the iteration on A has found them.
        """
        m, n = dense.matrix.shape[-2:]
        self.dense = dense
        self.is_tall = m > n
        self.is_refined = False
        # The products that no outcome has counted yet. A pass counts as min(m, n) of them.
        self.products = 0
        # The rounding error of a sum along the long side, as a multiple of eps.
        self.sum_growth = sum_growth(max(m, n))
        gram, images = self._gram_pass(None, with_b=self.is_tall and not known)
        self.is_usable = gram is not None and self._is_in_range(gram)
        if self.is_usable:
            if known and self.is_tall:
                Atb, b_squared = known
                images = np.append(self.host_rows(Atb), b_squared)
            self.factor = GramFactor(gram, dense.kernels.eps * self.sum_growth)
            self._set_small_problem(self.factor.R, self.factor.S, self.factor.S, images)

    def refine(self) -> bool:
        """Factor Q again, which makes R backward stable. Returns whether that was possible."""
        first = self.factor
        if self.is_refined or not self.is_tall or not np.all(first.solution_error < 1):
            return False
        gram, images = self._gram_pass(first.S, with_b=True)
        if gram is not None:
            second = GramFactor(gram, self.dense.kernels.eps * self.sum_growth)
            self.is_refined = True
            self._set_small_problem(second.R @ first.R, first.S @ second.S, second.S, images)
        return self.is_refined

    def lift(self, z: Array, z_norm: PerItem) -> tuple[Array, PerItem]:
        """x in the caller's library, scaled to the norm of z; and ‖Qz‖/‖z‖, which should be 1."""
        kernels = self.dense.kernels
        if self.is_tall:
            return kernels.from_host(z), 1.0
        rows = z.reshape(len(self.b), -1) / np.reshape(where(z_norm > 0, z_norm, 1.0), (-1, 1))
        Sz = _times(rows, self._S.mT).reshape(z.shape)
        x = self.dense.driver.apply_adjoint(kernels.from_host(Sz))
        (x_squared,) = kernels.read([kernels.exact_square(x)])
        norm_ratio = where(z_norm > 0, x_squared**0.5, 1.0)
        return kernels.scaled(x, divide(z_norm, norm_ratio)), norm_ratio

    def solve_normal_equations(self, rows: Array) -> tuple[Array, Array]:
        """R⁻ᴴg and (RᴴR)⁻¹g for each row g."""
        half = _times(rows, self._S.conj())
        return half, _times(half, self._S.mT)

    def host_rows(self, array: Array, factor: PerItem = 1.0) -> Array:
        """Short vectors on the host in double precision, a row for each item, times a factor."""
        backend = self.dense.backend
        host = backend.batched_vectors(self.dense.kernels.precision).fetch(backend.evaluated(array))
        return host.reshape(np.size(self.dense.unit), -1) * np.reshape(factor, (-1, 1))

    def per_item(self, values: Array) -> PerItem:
        """The values as a vector with an entry for each item of a batch, or else as a float."""
        unit = self.dense.unit
        return np.broadcast_to(values, unit.shape) if type(unit) is np.ndarray else values.item()

    def _gram_pass(self, W: Array | None, with_b: bool) -> tuple[Array | None, Array]:
        """The Gram matrix of Z, or of ZW, and the rows [(ZW)ᴴb, ‖b‖²] if `with_b`.

        There is no Gram matrix if memory has run out.
        """
        dense = self.dense
        self.products += min(dense.matrix.shape[-2:])
        request = GramRequest(self.is_tall, dense.b if with_b else None, dense.inverse_scale, W)
        try:
            return dense.backend.gram(dense.matrix, dense.kernels.precision.name, request)
        except Exception as error:
            dense.kernels.raise_unless_out_of_memory(error)
            return None, None

    def _is_in_range(self, gram: Array) -> bool:
        """Whether nothing has overflowed, and no column passes for zero because of underflow."""
        kernels = self.dense.kernels
        squares = np.einsum("...ii->...i", gram).real
        largest = squares.max(axis=-1, keepdims=True)
        is_truly_zero = ~gram.any(axis=-1) & (largest > sqrt(kernels.least_square))
        # Each term of a sum may lose `tiny` to underflow, and the total must be below a rounding.
        is_normal = squares > max(self.dense.matrix.shape[-2:]) * kernels.tiny / kernels.eps
        return bool(
            np.all(kernels.in_range(largest))
            and np.all(kernels.in_range(self.dense.unit))
            and np.all(is_truly_zero | is_normal)
        )

    def _set_small_problem(self, R: Array, S: Array, last_S: Array, images: Array) -> None:
        """`images` holds the rows [(ZW)ᴴb, ‖b‖²] of the last pass, and Q = ZS = ZW `last_S`."""
        unit = np.reshape(self.dense.unit, (-1, 1))
        dtype = self.dense.kernels.precision.name
        if self.is_tall:
            images = images.reshape(len(unit), -1)
            Qtb = _times(images[:, :-1], last_S.conj())
            rho_squared = images[:, -1:].real - np.sum(abs(Qtb) ** 2, axis=1, keepdims=True)
            matrix = np.concatenate([R, np.zeros_like(R[..., :1, :])], axis=-2)
            b = np.hstack([Qtb, np.sqrt(np.maximum(rho_squared, 0.0))])
        else:
            matrix = R.conj().mT
            b = self.host_rows(self.dense.b)
        self.matrix = np.ascontiguousarray(matrix, dtype)
        self.b = (b / unit).astype(dtype)
        self._S = S
        self.sigma_min = self.per_item(1 / np.linalg.norm(S, axis=(-2, -1)))
        self.b_norm = self.per_item(np.linalg.norm(b, axis=1) / unit[:, 0])
        Atb = _times(b, matrix.conj())
        self.first_gradient = self.per_item(np.linalg.norm(Atb, axis=1) / unit[:, 0])


def _times(rows: Array, matrix: Array) -> Array:
    """Each row times its own matrix, or times the one that all share."""
    return rows @ matrix if matrix.ndim == 2 else (rows[:, None, :] @ matrix)[:, 0, :]
