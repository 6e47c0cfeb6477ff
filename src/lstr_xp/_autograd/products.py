"""A and Aᴴ as maps on rows, one for each item."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import select
from .._backends.backend import dtype_name, is_complex
from .._backends.torch.backend import TorchBackend, may_round
from .._backends.vectors import Product
from .._batch.problem import BatchProblem
from .._operators.operator import ComplexLinear, Operator, stands_for_matrix
from .._operators.products import OnReals
from .rows import as_pairs, from_pairs, probe


class RowMap(NamedTuple):
    """An m × n matrix for each row. Its products are new tensors."""

    forward: Product
    adjoint: Product
    shape: tuple[int, int]
    like: Tensor  # no entries, but the rows' count, dtype and device
    cost: int = 0  # of a product, in entries of a dense matrix; 0 if unknown
    part: Callable[[Tensor], "RowMap"] | None = None  # the map of the listed rows, for a matrix

    @property
    def H(self) -> "RowMap":
        return self._replace(
            forward=self.adjoint,
            adjoint=self.forward,
            shape=self.shape[::-1],
            part=self._parts(lambda part, rows: part.H),
        )

    def operator(self) -> Operator:
        """Only a matrix has a cost, and only a matrix is known to be linear over ℂ."""
        return (ComplexLinear if self.cost else Operator)(self.forward, self.adjoint)

    def weighted(self, weights: Tensor) -> "RowMap":
        """A diag(weights)."""
        return self._replace(
            forward=lambda v: self.forward(v * weights),
            adjoint=lambda u: self.adjoint(u) * weights,
            part=self._parts(lambda part, rows: part.weighted(weights[rows])),
        )

    def damped(self, root: Tensor) -> "RowMap":
        """A, with root · I below it."""
        m, n = self.shape
        return self._replace(
            forward=lambda v: torch.cat([self.forward(v), root * v], dim=1),
            adjoint=lambda u: torch.addcmul(self.adjoint(u[:, :m]), root, u[:, m:]),
            shape=(m + n, n),
            part=self._parts(lambda part, rows: part.damped(root[rows])),
        )

    def _parts(self, change: Callable[["RowMap", Tensor], "RowMap"]) -> Any:
        part = self.part
        return None if part is None else lambda rows: change(part(rows), rows)


def matrix_products(A: Tensor, b: Tensor) -> RowMap:
    """The products that a batch would use, outside autograd."""

    def part(rows: Tensor) -> RowMap:
        return matrix_products(A[rows], b[rows])

    like = b.new_empty((len(b), 0))
    if A.ndim == 3 and not may_round(b.real.dtype == torch.float32):  # it uses all its threads
        backend, _ = select(b, None, None)
        stack = backend.cast(A.detach(), dtype_name(b.dtype)).resolve_conj()
        products = backend.stack_products(stack)
        return RowMap(*products, (A.shape[1], A.shape[2]), like, A[0].numel(), part)
    problem = BatchProblem(A, b, {})
    backend = problem.backend

    def on_tensors(product: Product) -> Product:
        def apply(rows: Tensor) -> Any:
            with backend.active():
                return backend.deliver(product(backend.accept("a vector", rows)))

        return apply

    products = on_tensors(problem.forward), on_tensors(problem.adjoint)
    whole = RowMap(*products, problem.shape, like, problem.cost)
    shared = A.ndim == 2
    return whole._replace(part=(lambda rows: whole._replace(like=like[rows])) if shared else part)


def operator_products(A: Any, b: Tensor, x: Tensor, batched: bool) -> RowMap:
    """The caller's own products, which record their graph when autograd is on.

    If just one of x and the data is complex, the rows are real, and hold that one as pairs.
    """
    size, backend = len(x) if batched else 1, TorchBackend(x, None)
    is_matrix = stands_for_matrix(A)

    def on_rows(product: Product, shape: Sequence[int]) -> Product:
        def apply(v: Tensor) -> Any:
            # Copies, since the product may reuse a buffer and the solver reuses v.
            v = v.clone(memory_format=torch.contiguous_format)
            if is_matrix:
                return torch.stack([product(row).clone().reshape(-1) for row in v])
            return product(v.reshape(shape)).clone().reshape(size, -1)

        return apply

    matvec, rmatvec = on_rows(A.matvec, x.shape), on_rows(A.rmatvec, b.shape)
    m, n = b.numel() // size, x.numel() // size
    real, pair = x.real.dtype, x.real.dtype.to_complex()
    takes_complex = b.is_complex() or is_complex(backend.declared_dtype(A))
    u_dtype = pair if takes_complex else real

    def row_map(forward: Product, adjoint: Product, m: int, n: int, dtype: torch.dtype) -> RowMap:
        like = x.new_empty((size, 0), dtype=dtype)
        return RowMap(lambda v: forward(v).to(dtype), lambda u: adjoint(u).to(dtype), (m, n), like)

    if takes_complex and not x.is_complex():
        matvec = OnReals(backend, matvec)
        return row_map(
            lambda v: as_pairs(matvec(v).to(pair)), lambda u: rmatvec(from_pairs(u)), 2 * m, n, real
        )
    if x.is_complex() and not b.is_complex():
        with torch.no_grad():  # only the dtypes of the products show which map this is
            w = rmatvec(probe((size, m), x.real).to(u_dtype))
            real_data = w.is_complex() and not matvec(w.to(pair)).is_complex()
        if real_data:
            return row_map(
                lambda v: matvec(from_pairs(v)),
                lambda u: as_pairs(rmatvec(u.to(u_dtype)).to(pair)),
                m, 2 * n, real,
            )  # fmt: skip
        if not w.is_complex():
            matvec, rmatvec = _by_parts(matvec, real), _by_parts(rmatvec, real)
    return row_map(matvec, rmatvec, m, n, x.dtype)


def _by_parts(product: Product, real: torch.dtype) -> Product:
    return lambda v: torch.complex(product(v.real).to(real), product(v.imag).to(real))
