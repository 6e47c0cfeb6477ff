"""Operators between spaces with their own inner products, as ODL's are.

With ⟨x, z⟩ = zᴴVx in the domain and W for the range, the adjoint is A* = V⁻¹AᴴW. So Aᴴ = VA*W⁻¹.
"""

from collections.abc import Callable
from math import isclose, prod
from operator import mul, truediv
from typing import Any

import numpy as np

from .._operators.operator import Operator


def has_spaces(A: Any) -> bool:
    return all(hasattr(getattr(A, side, None), "element") for side in ("domain", "range"))


def is_element(value: Any) -> bool:
    return hasattr(getattr(value, "space", None), "element")


def shape_of(space: Any) -> Any:
    return None if hasattr(space, "spaces") else getattr(space, "shape", None)


def arrays(element: Any) -> Any:
    """An element of a product of spaces is a tuple."""
    if hasattr(element.space, "spaces"):
        return tuple(map(arrays, element.parts))
    return element.asarray()


def euclidean(name: str, A: Any, adjoint: Any) -> Operator:
    """A on arrays, with the conjugate transpose."""
    if not all(hasattr(space, "zero") for space in (A.domain, A.range)):
        raise TypeError(f"{name} ({type(A).__name__}) must map arrays to arrays, not to numbers")
    V, W = (_weights(name, space, lambda element: element) for space in (A.domain, A.range))

    def rmatvec(y: Any) -> Any:
        return _each(mul, arrays(adjoint(A.range.element(_each(truediv, y, W)))), V)

    return Operator(lambda x: arrays(A(A.domain.element(x))), rmatvec)


def _each(operation: Callable[[Any, float], Any], value: Any, weights: Any) -> Any:
    if not isinstance(weights, list):
        return operation(value, weights)
    return tuple(_each(operation, *pair) for pair in zip(value, weights, strict=True))


def _weights(name: str, space: Any, embed: Callable[[Any], Any]) -> Any:
    """That of each part, measured in the whole space, into which `embed` puts an element."""
    if hasattr(space, "spaces"):
        return [
            _weights(name, part, _embedding(space, i, embed)) for i, part in enumerate(space.spaces)
        ]
    shape, found = tuple(space.shape), []
    corner = np.eye(1, prod(shape))
    for entries in (corner, np.ones_like(corner), np.linspace(0, 1, corner.size + 1)[1:]):
        element = embed(space.element(entries.reshape(shape)))
        found.append(abs(element.inner(element)) / np.square(entries).sum())
    if not all(isclose(weight, found[0], rel_tol=1e-4) for weight in found):
        raise ValueError(
            f"{name} has a space whose inner product weighs its entries unevenly, {space!r}; pass "
            "lstr_xp.Operator(matvec, rmatvec), with the conjugate transpose"
        )
    return float(found[0])


def _embedding(space: Any, i: int, embed: Callable[[Any], Any]) -> Callable[[Any], Any]:
    zeros = [part.zero() for part in space.spaces]
    return lambda element: embed(space.element([*zeros[:i], element, *zeros[i + 1 :]]))
