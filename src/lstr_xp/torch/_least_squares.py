"""`least_squares`: nonlinear fitting by a trust-region Gauss-Newton method."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import Any

import torch

from .._backends.dynamo import uncompiled
from .._engine import options as _options
from .._engine.progress import Bar, descent
from .._result import warn
from ._ending import SUCCESSES, Ending
from ._gauss_newton import GaussNewton
from ._layout import Layout
from ._point import Model, Point


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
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
    """

    x: Any
    cost: float
    success: bool
    message: str
    iterations: int
    evaluations: int
    products: int

    def __repr__(self) -> str:
        return (
            f"FitResult(success={self.success}, cost={self.cost:.6g}, iterations={self.iterations})"
        )


@uncompiled
def least_squares(
    fn: Callable[[Any], Any],
    params: Any,
    *,
    rtol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    autoscale: bool = True,
    callback: Callable[[FitResult], object] | None = None,
    progress: bool = False,
) -> FitResult:
    """Minimise ½‖fn(x)‖² from x = params, without forming the Jacobian J.

    Parameters
    ----------
    fn, params
        As for `jacobian`. `fn` must be deterministic. It may return NaN or inf away from the
        start, which rejects the step. `params` is not changed.
    rtol : float, optional
        Stop when the Gauss-Newton step p has ‖Jp‖ ≤ rtol ‖r‖ plus rounding; or when no step helps,
        and Newton's would save at most this share of the cost. The default is eps^(2/3): 4e-11 in
        double precision and 2e-5 in single.
    max_iter : int, optional
        The most steps taken. A rejected trial does not count.
    time_limit : float, optional
        Seconds after which no further step starts.
    autoscale : bool, optional
        Measure each parameter by its effect on the residual, so that its unit does not matter.
        False makes the region a ball, which is much faster for the weights of a network.
    callback : callable, optional
        Called with a `FitResult` after each step. A true return value stops the fit.
    progress : bool, optional
        Draw a progress bar on standard error.

    Returns
    -------
    FitResult
        It carries no gradient. Without success there is also a `ConvergenceWarning`, unless the
        callback stopped the fit.

    Examples
    --------
    >>> result = least_squares(lambda p: p**2 - 4, torch.tensor([1.0, -3.0]))
    >>> result.x.round(decimals=4), result.success
    (tensor([ 2., -2.]), True)
    """
    rtol = None if rtol is None else _options.nonnegative("rtol", rtol)
    max_iter, progress = _options.count("max_iter", max_iter), _options.flag("progress", progress)
    autoscale = _options.flag("autoscale", autoscale)
    seconds = inf if time_limit is None else _options.seconds("time_limit", time_limit)
    callback = None if callback is None else _options.function("callback", callback)
    model = Model(_options.function("fn", fn), Layout("params", params))
    deadline = monotonic() + seconds
    fit = GaussNewton(_start(model, params), rtol, autoscale, deadline)
    iterations, ending, bar = 0, None, Bar()

    def result(ending: Ending) -> FitResult:
        success = ending in SUCCESSES
        x, work = model.layout.unflatten(fit.point.x), (model.evaluations, model.products)
        return FitResult(x, fit.point.cost, success, ending.value, iterations, *work)

    try:
        while not (ending := fit.advance() if iterations < max_iter else Ending.MAX_ITER):
            iterations += 1
            if progress:
                done = max(descent(1.0, fit.change, fit.rtol), iterations / max_iter)
                bar.show(done, f"iteration {iterations}  cost {fit.point.cost:.6g}")
            if callback and callback(result(Ending.RUNNING)):
                return result(Ending.CALLBACK)
    finally:
        bar.close(ending in SUCCESSES)
    if not (answer := result(ending)).success:
        warn(f"No success after {iterations} iterations. {answer.message}")
    return answer


def _start(model: Model, params: Any) -> Point:
    x = model.layout.flatten(params).detach()
    if not torch.isfinite(x).all():
        raise ValueError("params must be finite, but holds NaN or inf")
    start = Point(model, x)
    if not start.norm < inf:
        raise ValueError(f"fn(params) must be finite at the start, but its norm is {start.norm}")
    start.linear.check()
    if not start.usable:
        raise ValueError("the Jacobian of fn must be finite at the start, but holds NaN or inf")
    return start
