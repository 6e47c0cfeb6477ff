"""The covariance s²(JᵀJ)⁻¹ at a point of a fit, with s² = ‖r‖²/(m − n).

Since JᵀJ = RᵀR for J = QR, a result keeps only the triangular factor R. The inverse comes from the
SVD of R, with its columns scaled to unit norm so that the parameters' units do not matter.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._result import AccuracyWarning, warn
from .._typing import Array, HostArray, PerItem
from ._entry_names import EntryNames
from ._formed import form
from ._model import Model, working
from ._point import Point

LARGEST = 2**27  # entries of J, and of the covariance
NULL = 16.0  # in units of eps √n: a smaller singular value is rounding error


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """All that a covariance follows from. Each array has the items along its first axis."""

    factors: HostArray | None  # R, if the fit formed J
    residual_norms: PerItem
    fixed: PerItem  # the parameters whose two bounds are equal
    residual_count: int
    eps: float
    names: EntryNames
    places: tuple[list[int], int] | None  # `Layout.places`, if a leaf is frozen
    dtype: torch.dtype
    device: torch.device
    form_jacobian: Callable[[], Array] | None = None  # gives Jᵀ, if the fit did not form it

    def stored(self) -> dict[str, Any]:
        """The form in a pickle, which leaves `fn` behind.

        A single fit has lists in place of arrays, since `torch.load` refuses NumPy by default.
        """
        arrays: dict[str, Any] = {
            "factors": self.factors,
            "residual_norms": self.residual_norms,
            "fixed": self.fixed,
        }
        if not self.names.batch:
            arrays = {name: np.asarray(array).tolist() for name, array in arrays.items()}
        return arrays | {
            "residual_count": self.residual_count,
            "eps": self.eps,
            "leaf_names": self.names.leaves,
            "leaf_shapes": self.names.shapes,
            "batch": self.names.batch,
            "places": self.places,
            "dtype": str(self.dtype).removeprefix("torch."),
            "device": str(self.device),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "CovarianceFactor":
        return cls(
            factors=None if state["factors"] is None else np.asarray(state["factors"]),
            residual_norms=np.asarray(state["residual_norms"]),
            fixed=np.asarray(state["fixed"]),
            residual_count=state["residual_count"],
            eps=state["eps"],
            names=EntryNames(state["leaf_names"], state["leaf_shapes"], state["batch"]),
            places=state["places"],
            dtype=getattr(torch, state["dtype"]),
            device=torch.device(state["device"]),
        )

    def compute(self) -> Tensor:
        with working(self.device):
            return self._delivered(self._inverses())

    def _inverses(self) -> HostArray:
        fixed = self.fixed
        n = fixed.shape[1]
        degrees_of_freedom = self.residual_count - (~fixed).sum(axis=1)
        R = np.where(fixed[:, None, :], 0.0, self._factors())
        broken = np.asarray(~np.isfinite(R).all(axis=(1, 2)))
        R[broken] = 0.0
        columns = np.where(R.any(axis=1), np.hypot.reduce(R, axis=1), 1.0)
        _, values, right = np.linalg.svd(R / columns[:, None, :])
        values = np.pad(values, [(0, 0), (0, n - values.shape[1])])
        null = values <= NULL * sqrt(n) * self.eps
        unknown = (((right * null[:, :, None]) ** 2).sum(axis=1) > self.eps**0.75) & ~fixed
        deviation = self.residual_norms / np.sqrt(np.maximum(degrees_of_freedom, 1))
        root = right / np.where(null, inf, values)[:, :, None]
        root = root * (deviation[:, None] / columns)[:, None, :]
        matrices: HostArray = root.swapaxes(1, 2) @ root
        matrices[unknown[:, :, None] | unknown[:, None, :]] = inf
        matrices[degrees_of_freedom <= 0] = inf
        matrices[fixed[:, :, None] | fixed[:, None, :]] = 0.0
        matrices[broken | ~(self.residual_norms < inf)] = np.nan
        self._warn_of_inf(unknown & ~broken[:, None])
        return matrices

    def _factors(self) -> HostArray:
        if self.factors is not None:
            return self.factors
        if self.form_jacobian is None:
            raise RuntimeError(
                "This fit was too large to form its Jacobian, and a pickle does not hold fn. Call "
                "covariance() before pickling, or fit again from x"
            )
        return _triangular_factors(self.form_jacobian(), self.fixed)

    def _warn_of_inf(self, unknown: PerItem) -> None:
        m, n = self.residual_count, int((~self.fixed).sum(axis=1).max())
        if m <= n:
            cause = f"{m} residuals cannot show the noise beside {n} parameters"
            warn(f"The covariance is inf: {cause}.", AccuracyWarning)
        elif len(items := np.flatnonzero(unknown.any(axis=1))):
            names = self.names(np.flatnonzero(unknown[items[0]]).tolist())
            where = f" for {len(items)} items, the first being {items[0]}"
            cause = f"The Jacobian is singular{where if self.names.batch else ''}"
            warn(
                f"{cause}: the data do not determine {names}. Their rows and columns of the "
                f"covariance are inf.",
                AccuracyWarning,
            )

    def _delivered(self, matrices: HostArray) -> Tensor:
        if self.places:
            places, size = self.places
            matrices, moving = np.zeros((len(matrices), size, size)), matrices
            matrices[:, np.array(places)[:, None], places] = moving
        found = torch.from_numpy(matrices if self.names.batch else matrices[0])
        return found.to(self.dtype).to(self.device)


def covariance_at(model: Model, point: Point) -> CovarianceFactor:
    """What a result keeps of the point: R if J is formed, and otherwise the means to form J."""
    layout = model.layout
    fixed = model.bounds.fixed if model.bounds else np.zeros((model.size, model.n), bool)
    return CovarianceFactor(
        factors=_triangular_factors(point.J, fixed) if model.formed else None,
        residual_norms=point.norm,
        fixed=fixed,
        residual_count=model.m,
        eps=model.eps,
        names=layout.labels(),
        places=layout.places() if layout.frozen else None,
        dtype=layout.dtype,
        device=layout.device,
        form_jacobian=None if model.formed else _deferred_jacobian(model, point),
    )


def _triangular_factors(transposed: Array, fixed: PerItem) -> HostArray:
    """R of J = QR for each item, from Jᵀ. If J is not finite, neither is R.

    The columns of `fixed` parameters count as zero, even where they are not finite.
    """
    transposed = np.asarray(transposed.cpu() if isinstance(transposed, Tensor) else transposed)
    if fixed.any():
        transposed = np.where(fixed[:, :, None], 0.0, transposed)
    J = np.asarray(transposed, float).swapaxes(1, 2)
    size, m, n = J.shape
    finite = np.asarray(np.isfinite(J).all(axis=(1, 2)))
    if m <= n - fixed.sum(axis=1).max():  # The covariance is inf, whatever J is.
        R: HostArray = np.zeros((size, 1, n))
    else:
        J = J if finite.all() else np.where(finite[:, None, None], J, 0.0)
        R = np.asarray(np.linalg.qr(J, mode="r"))
    R[~finite] = np.nan
    return R


def _deferred_jacobian(model: Model, point: Point) -> Callable[[], Array]:
    """A function that forms Jᵀ at the point. It holds `fn` and x, but no graph of autograd."""
    items, x, norm = point.items, point.x, point.norm
    model = copy(model)
    model._graphs = {}
    model._probe = None  # type: ignore[assignment]
    model.start = replace(model.start, r=None)

    def form_jacobian() -> Array:
        if model.n * max(model.m, model.n) > LARGEST:
            raise ValueError(f"J is {model.m} × {model.n}, which is too large for a covariance")
        working_model = copy(model)  # The graphs of this call end with it.
        trial = working_model.evaluate(items, x)
        if not np.allclose(trial.norm, norm, sqrt(model.eps), 0):
            raise RuntimeError("fn has changed since the fit, so its covariance is lost")
        return form(working_model, trial)

    return form_jacobian
