"""The problem that the outer loop sees: real, centred on 0, and with ‖A‖, ‖L‖ and ‖b‖ about 1."""

from copy import copy
from math import hypot, inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from .._backends.vectors import precision_of
from .._engine.problem import SingleProblem
from .._operators.operator import is_matrix_free
from .._settings import Settings
from .._status import Status
from .._subproblem.goal import Goal, Multiplier, NoiseNorm, Radius
from .._typing import Array, HostArray
from .box import Box
from .maps import data_map, penalty_map
from .terms import Term

PROBES = 4  # random vectors, which give the norms of the columns


class Point(NamedTuple):
    """An x with its images. The gradient at any λ is λ push − pull."""

    x: Array
    r: Array  # b − Ax
    image: Array  # Lx
    pull: Array  # Aᵀr
    push: Array  # LᵀLx
    norm: float  # ‖x‖
    residual: float  # ‖r‖
    penalty: float  # ‖Lx‖
    measured: bool  # r is b − Ax as computed, and not a sum of updates

    def descent(self, multiplier: float) -> Array:
        return self.pull - self.push * multiplier if multiplier else self.pull


class Pencil:
    """A, L, b and the box. The units are powers of two, so they cost no digit."""

    def __init__(self, problem: SingleProblem, L: Any, box: Box | None, settings: Settings) -> None:
        backend, paired, region = problem.backend, problem.vectors.is_complex, problem.region
        self.n, self.plain = problem.shape[1] * (1 + paired), L is None
        self.remote = backend.remote
        self.stiff = False  # a correction has needed reorthogonalisation
        real = precision_of(problem.vectors.precision.real_name)
        self.vectors = backend.vectors(real, max(problem.shape)) if paired else problem.vectors
        self._fetch = backend.batched_vectors(real).fetch
        b = backend.evaluated(problem.b)
        b = backend.as_reals(b) if paired else b
        self.A = self._data(problem, b, settings)
        penalty, written = penalty_map(L, problem, self.vectors), is_matrix_free(L)
        u = self._random(penalty.forward(self._random(self.n)).shape[0])
        self.L = Term(penalty, self.vectors, u, self.n, settings, written)
        self.inspection = max(
            self.A.inspection, self.L.inspection, key=lambda i: (i.mismatch, i.product_error)
        )
        self.eps: float = (
            settings.tolerances.is_default and self.inspection.product_error
        ) or self.vectors.eps

        if box and region:
            box = box.mapped(region.center, 1.0 if region.scale is None else region.scale)
        start = box.clip(self.vectors.zeros(self.n)) if box else self.vectors.zeros(self.n)
        b_norm, x_norm = self.norms(b, start)
        self.unit = self.vectors.unit_for(max(b_norm, x_norm / self.A.unit))  # of b
        self.x_unit = self.unit / self.A.unit
        self.b, self.b_norm = b * self.unit, float(b_norm * self.unit)
        self.g_unit, self.l_unit = self.unit * self.A.unit, self.x_unit * self.L.unit
        self.fault = self.A.fault or self.L.fault
        self.refusal = self.A.note if self.A.fault else f"That is the regularizer's. {self.L.note}"
        if not self.vectors.tiny < self.x_unit < self.vectors.huge:  # x is out of range
            self.fault, self.refusal, self.x_unit = Status.NOT_FINITE, "", 1.0
        self.box = box.mapped(None, self.x_unit) if box else None
        self._begin(self.at(start * self.x_unit) if x_norm else self._origin(start))

    def scaled(self, goal: Goal) -> Goal:
        if isinstance(goal, NoiseNorm):
            return NoiseNorm(goal.noise * self.unit)
        if isinstance(goal, Multiplier):
            return Multiplier(goal.min_multiplier * (ratio := self.A.unit / self.L.unit) * ratio)
        if (radius := goal.radius * self.l_unit) == inf:
            return Multiplier(0.0)
        return Radius(radius) if radius else Multiplier(inf)

    def figures(
        self, point: Point, lam: float, gradient: float
    ) -> tuple[float, float, float, float]:
        """‖Lx‖, ‖r‖, the gradient's norm and λ, in the caller's units."""
        norms = point.penalty / self.l_unit, point.residual / self.unit
        ratio = self.L.unit / self.A.unit
        return *norms, gradient / self.unit / self.A.unit, lam * ratio * ratio

    def penalty_alone(self) -> "Pencil":
        """min ‖Lx‖ in the box."""
        twin = copy(self)
        twin.A, twin.b, twin.b_norm = self.L, self.vectors.zeros(self.L.rows), 0.0
        twin.unit = self.l_unit
        twin._begin(twin.at(self.start.x))
        return twin

    def unboxed(self) -> "Pencil":
        twin = copy(self)
        twin.box = None
        twin._begin(twin._origin(self.vectors.zeros(self.n)))
        return twin

    def at(self, x: Array) -> Point:
        return self.point(x, self.b - self.A.forward(x), True)

    def point(self, x: Array, r: Array, measured: bool) -> Point:
        return self._with_images(x, r, self.L.forward(x), measured)

    def shifted(self, point: Point, x: Array, d: Array) -> Point:
        """The point at x, which is `point.x + d` but for rounding.

        The residuals follow d itself, and so take on none of the rounding of x or of Ax. After a
        correction they stay orthogonal to the columns that it used. The gradient of a column that
        nearly depends on those has the right sign only then.
        """
        r = point.r - self.A.forward(d)
        image = point.image + self.L.forward(d)
        return self._with_images(x, r, image, measured=False)

    def slope(self, point: Point, multiplier: float) -> tuple[float, Array | None]:
        """The norm of the projected gradient, and the entries that count in it."""
        descent = point.descent(multiplier)
        free = self.box.movable(point.x, descent) if self.box else None
        (norm,) = self.norms(self.masked(descent, free))
        return 0.0 if norm < self.vectors.tiny else norm, free  # no correction can start from that

    def size(self, multiplier: float) -> float:
        """About ‖[A; √λ L]‖."""
        return hypot(self.A.size, sqrt(multiplier) * self.L.size)

    def rounding_scale(self, point: Point, size: float) -> float:
        """What a rounding error in x counts beside: ‖x‖, or ‖b‖/‖K‖ if b is outside K's range.

        K is [A; √λ L], and `size` is its norm.
        """
        return max(point.norm, self.b_norm / (size or inf))

    def gross(self, term: Term, point: Point, net: float) -> float:
        """The size of the term's product with x if nothing cancelled. Its rounding goes by this.

        Where small entries of x meet large columns, that is far below ‖term‖‖x‖. To know the
        columns takes products, so the bound stands unless it is far above the `net` size.
        """
        if (bound := term.size * point.norm) <= 10 * net:
            return bound
        return min(bound, 4 * self.norms(self.columns(term) * point.x)[0] + self.eps * bound)

    def columns(self, term: Term) -> Array:
        """About the norms of the term's columns, from products with random vectors."""
        if term.columns is None:
            rows = np.random.default_rng(0).standard_normal((PROBES, term.rows))
            squares = sum(term.adjoint(self.vectors.from_host(u)) ** 2 for u in rows)
            term.columns = (squares / PROBES) ** 0.5
        return term.columns

    def masked(self, v: Array, mask: Array | None) -> Array:
        xp = self.vectors.xp
        return v if mask is None else xp.where(mask, v, xp.zeros_like(v))

    def fetch(self, array: Array) -> HostArray:
        return np.asarray(self._fetch(array), dtype=float)

    def count(self, mask: Array) -> int:
        return int(self.vectors.xp.count_nonzero(mask))

    def norms(self, *parts: Array) -> list[float]:
        return self.vectors.norms(*parts)

    def _with_images(self, x: Array, r: Array, image: Array, measured: bool) -> Point:
        norm, residual, penalty = self.norms(x, r, image)
        pull, push = self.A.adjoint(r), self.L.adjoint(image)
        return Point(x, r, image, pull, push, norm, residual, penalty, measured)

    def _begin(self, start: Point) -> None:
        """`rtol` refers to the projected gradient of ‖r‖²/2 at the box's point nearest to 0."""
        self.start, self.reference = start, self.slope(start, 0.0)[0]

    def _origin(self, zeros: Array) -> Point:
        """Aᵀb may be known."""
        if self._first is None:
            return self.point(zeros, self.b, True)
        pull, image = self._first[0] * (self.unit / self._first[1]), self.vectors.zeros(self.L.rows)
        return Point(zeros, self.b, image, pull, zeros, 0.0, self.b_norm, 0.0, True)

    def _data(self, problem: SingleProblem, b: Array, settings: Settings) -> Term:
        """If Aᵀb = 0, it takes a random vector to see A. The box may still move x."""
        A, written = data_map(problem, self.vectors), problem.matrix_free
        term = Term(A, self.vectors, b, self.n, settings, written)
        self._first = term.first
        if not (term.size or term.fault):
            spent = term.products
            term = Term(A, self.vectors, self._random(b.shape[0]), self.n, settings, written)
            term.products += spent
        term.products += problem.matrix_free and not problem.extra_products  # it showed x's shape
        return term

    def _random(self, n: int) -> Array:
        return self.vectors.from_host(np.random.default_rng(n).standard_normal(n))
