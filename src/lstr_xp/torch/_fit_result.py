"""What `least_squares` returns."""

from dataclasses import Field, InitVar, dataclass, field
from typing import Any, Self

import torch

from .._backends.runtime import uncompiled
from .._storage import numbered, opened
from ._covariance import CovarianceFactor


class _CovarianceSlot:
    """Keeps the covariance of a result out of its fields and out of `vars`."""

    __slots__ = ("_covariance",)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FitResult(_CovarianceSlot):
    """The answer of `least_squares`, or the state that its callback sees.

    Attributes
    ----------
    x : tensor or pytree of tensors
        The parameters: new tensors with the structure, shapes, dtypes and device of `params`.
    cost : float
        ½‖fn(x)‖².
    success : bool
        Whether x passed the tests for a local minimiser.
    message : str
        Why the fit ended, and what to try.
    iterations, evaluations, products : int
        The steps taken, the calls of `fn`, and the products with J or Jᵀ.

    Notes
    -----
    For a batch, `cost`, `success` and `iterations` are NumPy vectors, and `message` is a tuple.
    """

    x: Any
    cost: Any
    success: Any
    message: Any
    iterations: Any
    evaluations: int
    products: int

    def __init__(
        self,
        x: Any,
        cost: Any,
        success: Any,
        message: Any,
        iterations: Any,
        evaluations: int,
        products: int,
        *,
        _covariance: CovarianceFactor | None = None,
    ) -> None:
        vars(self).update(x=x, cost=cost, success=success, message=message)
        vars(self).update(iterations=iterations, evaluations=evaluations, products=products)
        object.__setattr__(self, "_covariance", _covariance)

    def __getstate__(self) -> dict[str, Any]:
        factor = self._factor()
        return numbered(vars(self) | {"_covariance": factor and factor.stored()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened("FitResult", state)
        stored = state.pop("_covariance")
        vars(self).update(state)
        object.__setattr__(self, "_covariance", stored and CovarianceFactor.restored(stored))

    def __copy__(self) -> Self:
        """Unlike a pickle, a shallow copy keeps `fn` for the covariance of a large fit."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        object.__setattr__(other, "_covariance", self._factor())
        return other

    def _factor(self) -> CovarianceFactor | None:
        return getattr(self, "_covariance", None)  # A subclass may not have filled the slot.

    @uncompiled
    def covariance(self) -> torch.Tensor:
        """s²(JᵀJ)⁻¹ at x, with s² = ‖r‖²/(m − n), as SciPy's `curve_fit` gives it.

        It is (n, n), or (batch, n, n), for the entries of the leaves of `params` in order. Those
        of a frozen leaf are zero, as are those that equal bounds fix. Where J is singular, the
        parameters that it leaves undetermined get inf, and an `AccuracyWarning` names them.
        """
        factor = self._factor()
        if factor is None:
            raise RuntimeError("This result was stored without its Jacobian; fit again from x")
        return factor.compute()

    def __repr__(self) -> str:
        if isinstance(self.message, tuple):
            steps = f"{self.iterations.min()}..{self.iterations.max()}"
            return (
                f"FitResult({self.success.sum()} of {len(self.cost)} succeeded, iterations={steps})"
            )
        return (
            f"FitResult(success={self.success}, cost={self.cost:.6g}, iterations={self.iterations})"
        )


@dataclass
class _CovarianceArgument:
    """The source of a pseudo-field, which `dataclasses.replace` passes on and `asdict` omits."""

    _covariance: InitVar[CovarianceFactor | None] = field(default=None, kw_only=True)


class _Fields:
    """The fields of `FitResult`, with the covariance's pseudo-field for its own instances alone.

    `dataclasses.replace` reads them from an instance, and so keeps the covariance. The decorator of
    a subclass reads them from the class, and so passes nothing new to its `__post_init__`.
    """

    def __init__(self, fields: dict[str, Field[Any]]) -> None:
        self._fields = fields

    def __get__(self, instance: Any, owner: type[Any]) -> dict[str, Field[Any]]:
        if type(instance) is FitResult:
            return self._fields | _CovarianceArgument.__dataclass_fields__
        return self._fields


FitResult.__dataclass_fields__ = _Fields(FitResult.__dataclass_fields__)  # type: ignore[assignment]
