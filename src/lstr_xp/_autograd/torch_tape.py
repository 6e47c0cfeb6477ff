"""Decides whether a PyTorch solve needs a gradient, and gathers what that gradient needs."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.host import as_numpy
from .._backends.torch.autograd import (
    as_in_a_solve,
    is_recording,
    refuse_tangents,
    refuse_transforms,
)
from .._batch.result import ItemResults
from .._engine.options import Options, checked
from .._engine.region import lacks_column_axis
from .._engine.session import is_origin
from .._operators.operator import is_matrix_free
from .._result import Result
from .._subproblem.goal import Goal
from .closure import Closure, Watched, differ, images_of
from .function import Implicit, Record
from .products import RowMap, matrix_products, operator_products
from .refusal import refusing, stand_in
from .rows import as_pairs, from_pairs, norms, ratio
from .sensitivity import Duals, Sensitivity, Solved
from .tape import SolverArguments, Tape

STALE = "A has changed since this Solver began to use it; make a new Solver for each A"


class TorchTape(Tape):
    """A single solve is treated as a batch of one."""

    def __init__(self, A: Any, b: Tensor, options: Options, keep: bool) -> None:
        refuse_transforms()
        self._watched = Watched(A) if is_matrix_free(A) else None
        super().__init__(self._watched or A)
        self._A, self._options = A, options
        vectors = b, options.get("scale"), options.get("center")
        self._L, self._bounds = options.get("regularizer"), _bounds(options)
        refuse_tangents([A, *vectors, self._L, *self._bounds])
        self._bounds = tuple(map(_copied, self._bounds)) if keep else self._bounds
        self._vectors: Sequence[Any] = [_copied(vector) for vector in vectors] if keep else vectors
        self._version = _version(A)
        self._first_images: Sequence[Tensor] = ()

    def arguments(self, b: Tensor, options: dict[str, Any]) -> SolverArguments:
        b, scale, center = self._vectors
        region: Any = options | {"scale": scale, "center": center, "bounds": self._bounds or None}
        return SolverArguments(self._A, b, region)

    def begin(self) -> None:
        refuse_transforms()
        if self._watched:
            self._watched.begin()

    def attach(
        self, results: list[Result], goals: Sequence[Goal], values: Sequence[Any]
    ) -> list[Result]:
        if self._L is not None or self._bounds:
            return self._refusing(results, values)
        if not self._is_wanted(values):
            return results
        with as_in_a_solve(results[0].x, record=True):
            closure = self._closure(results[0].x, False)
            return [
                replace(r, x=self._tied(r.x, ItemResults.of([r]), goal, value, closure, False))
                for r, goal, value in zip(results, goals, values, strict=True)
            ]

    def attach_batch(self, x: Tensor, items: ItemResults, kind: type[Goal], value: Any) -> Tensor:
        if not self._is_wanted(value if isinstance(value, list | tuple) else [value]):
            return x
        with as_in_a_solve(x, record=True):
            return self._tied(x, items, kind(inf), value, self._closure(x, True), True)

    def _refusing(self, results: list[Result], values: Sequence[Any]) -> list[Result]:
        wanted, x = self._is_wanted(values), results[0].x
        if not is_recording():
            return results
        with as_in_a_solve(x, record=True):
            arguments = [self._A, *self._vectors, *values, *self._bounds, stand_in(self._L, x)]
            if wanted and self._watched:
                arguments += images_of(operator_products(self._A, self._vectors[0], x, False))
            option = "bounds" if self._L is None else "a regularizer"
            return [replace(r, x=refusing(option, r.x, arguments)) for r in results]

    def _is_wanted(self, values: Sequence[Any]) -> bool:
        refuse_tangents(values)
        if not is_recording():
            return False
        if any(
            isinstance(t, Tensor) and t.requires_grad for t in (self._A, *self._vectors, *values)
        ):
            return True
        # A `Solver` may answer from products that were all made under `no_grad`.
        return self._watched is not None and self._watched.has_graph is not False

    def _closure(self, x: Tensor, batched: bool) -> Closure | None:
        """A as an operator, if it is one. Raises if it is no longer the A of the Krylov space."""
        if not self._watched:
            if _version(self._A) != self._version:
                raise RuntimeError(STALE)
            return None
        closure = Closure(operator_products(self._A, self._vectors[0], x, batched))
        self._watched.has_graph = closure.has_graph
        self._first_images = self._first_images or closure.images
        if differ(self._first_images, closure.images, checked(self._options)):
            raise RuntimeError(STALE)
        return closure

    def _tied(
        self,
        x: Tensor,
        items: ItemResults,
        goal: Goal,
        value: Any,
        closure: Closure | None,
        batched: bool,
    ) -> Tensor:
        """x as a function of the arguments. Autograd itself undoes the casts and broadcasts."""
        rows, *vectors = self._as_rows(x, len(items), closure)
        solved = Solved.of(items, type(goal), checked(self._options), batched)
        if is_origin(goal):  # x is the centre, whatever A and b are
            solved = solved._replace(multipliers=np.array([inf]), on_boundary=np.array([False]))
        duals, terms = _surrogate(closure, solved, rows, vectors)
        if closure:
            A, record = None, Record(solved, closure.operator, closure.fault)
        else:
            A, record = self._A, Record(solved)
        constants = rows, *duals, *(closure.images if closure else ())
        value = _each(value, rows)
        inputs = *map(_savable, (A, *vectors)), value, *terms
        tied: Tensor = Implicit.apply(record, constants, *inputs)  # type: ignore[no-untyped-call]
        if is_origin(goal) and value is not None:
            with torch.no_grad():
                products = closure.operator if closure else matrix_products(self._A, vectors[0])
                direction = _descent(products, *vectors)
            tied = tied + value * direction
        tied = tied if tied.dtype == x.dtype else from_pairs(tied)
        return tied.reshape(x.shape).clone()  # the caller may write to x, and the graph needs it

    def _as_rows(self, x: Tensor, size: int, closure: Closure | None) -> list[Any]:
        """x, b, scale and center, laid out as the products take them."""
        b, scale, center = self._vectors
        scale, center = _spread(scale, x, x.real.dtype, size), _spread(center, x, x.dtype, size)
        x, b = x.reshape(size, -1), b.reshape(size, -1)
        m, n = closure.operator.shape if closure else (b.shape[1], x.shape[1])
        if n > x.shape[1]:
            x, center = as_pairs(x), center if center is None else as_pairs(center)
            scale = scale if scale is None else torch.stack([scale, scale], dim=2).flatten(1)
        b = as_pairs(b.to(x.dtype.to_complex())) if m > b.shape[1] else b.to(x.dtype)
        return [x, b, scale, center]


def _bounds(options: Options) -> tuple[Any, ...]:
    return () if options.get("bounds") is None else checked(options)["bounds"]


def _descent(A: RowMap, b: Tensor, scale: Tensor | None, center: Tensor | None) -> Tensor:
    """dx/dΔ at Δ = 0, from above: steepest descent in the norm of the region."""
    r, weights = b if center is None else b - A.forward(center), 1 if scale is None else 1 / scale
    g = A.adjoint(ratio(r, norms(r))) * weights
    return ratio(g, norms(g)) * weights


def _surrogate(
    closure: Closure | None, solved: Solved, x: Tensor, vectors: Sequence[Any]
) -> tuple[Duals, list[Tensor | None]]:
    """(r, t), and Ax, Aᴴr and Aᴴt with their graphs: the terms in which A enters the gradient."""
    if not (closure and closure.has_graph):
        return (None, None), [None] * 3
    A, duals = closure.operator, (closure.images[0], None)  # any r leads autograd to a fault
    with torch.no_grad():
        found = duals if closure.fault else Sensitivity(A, solved, x, *vectors).duals()
    return found, [A.forward(x), *(dual if dual is None else A.adjoint(dual) for dual in found)]


def _spread(value: Any, x: Tensor, dtype: torch.dtype, size: int) -> Tensor | None:
    """`scale` or `center` as rows like those of x."""
    if value is None:
        return None
    if not isinstance(value, Tensor):  # NumPy knows more kinds of numbers
        value = as_numpy("scale or center", value).tolist()
    vector = torch.as_tensor(value, dtype=dtype, device=x.device)
    is_column = lacks_column_axis(tuple(vector.shape), tuple(x.shape))
    return (vector[..., None] if is_column else vector).expand(x.shape).reshape(size, -1)


def _each(value: Any, rows: Tensor) -> Tensor | None:
    """The radius, noise norm or multiplier as a column. Only its graph is used."""
    parts = value if isinstance(value, list | tuple) else [value]
    if not any(isinstance(part, Tensor) and part.requires_grad for part in parts):
        return None
    dtype, device = rows.real.dtype, rows.device
    columns = [torch.as_tensor(part, dtype=dtype, device=device).reshape(-1, 1) for part in parts]
    return torch.cat(columns).expand(len(rows), 1)


def _copied(value: Any) -> Any:
    """A copy that leads back to the original, whatever the mode is now."""
    if not isinstance(value, Tensor):
        return deepcopy(value)
    with torch.inference_mode(False), torch.enable_grad():
        return value.clone()


def _savable(tensor: Tensor | None) -> Tensor | None:
    return tensor.clone() if tensor is not None and tensor.is_inference() else tensor


def _version(A: Any) -> int | None:
    return A._version if isinstance(A, Tensor) and not A.is_inference() else None
