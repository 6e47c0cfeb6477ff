"""`least_squares`: nonlinear fitting by a trust-region Gauss-Newton method."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from .._backends.runtime import uncompiled
from .._engine import options as _options
from .._engine.progress import Bar, descent
from .._settings import Deadline
from ._bounds import checked_bounds
from ._covariance import covariance_at
from ._ending import Ending
from ._fit_result import FitResult
from ._fits import Fits, Stage
from ._layout import Layout
from ._loop import Loop
from ._model import Model, working
from ._plateau import off_plateau
from ._point import checked_start
from ._report import messages, report, successes


@uncompiled
def least_squares(
    fn: Callable[[Any], Any],
    params: Any,
    *,
    bounds: Any = None,
    batch: bool = False,
    rtol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    autoscale: bool = True,
    callback: Callable[[FitResult], object] | None = None,
    progress: bool = False,
) -> FitResult:
    """Minimise ½‖fn(x)‖² from x = params, by trust-region Gauss-Newton steps.

    Parameters
    ----------
    fn, params
        As for `jacobian`. `fn` must be deterministic. It may return NaN or inf away from the
        start, which rejects the step. `params` is not changed. A `Parameter` with
        ``requires_grad=False`` keeps its value, unless all of `params` are such.
    bounds : (lower, upper), optional
        Each is a number, None, or arranged like `params`. `fn` is never called outside them: a
        start that lies there is moved onto them.
    batch : bool, optional
        Make independent fits along the first axis of `params` and of the value of `fn`.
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
        False makes the region a ball.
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
    >>> import torch
    >>> result = least_squares(lambda p: p**2 - 4, torch.tensor([1.0, -3.0]))
    >>> result.x.round(decimals=4), result.success
    (tensor([ 2., -2.]), True)
    """
    rtol = None if rtol is None else _options.nonnegative("rtol", rtol)
    max_iter, progress = _options.count("max_iter", max_iter), _options.flag("progress", progress)
    autoscale = _options.flag("autoscale", autoscale)
    seconds = inf if time_limit is None else _options.seconds("time_limit", time_limit)
    callback = None if callback is None else _options.function("callback", callback)
    fn = _options.function("fn", fn)
    layout = Layout("params", params, _options.flag("batch", batch), True)
    x, ends = layout.flatten(params).detach(), None
    if not (batch or x.isfinite().all()):
        raise ValueError("params must be finite, but holds NaN or inf")
    if bounds is not None:
        x = x.clamp(*(ends := checked_bounds(bounds, params, layout)))
    deadline, bar, finished = Deadline(seconds), Bar(), False
    try:
        model = Model(fn, layout, x, ends)
        with working(layout.device):
            start = off_plateau(model, checked_start(model))
            loop = Loop(model, start, rtol, autoscale, deadline)
        while loop.advance(max_iter):
            if progress:
                bar.show(*_progress(loop, max_iter))
            if callback is not None and callback(_result(model, loop.fits, Ending.RUNNING)):
                return _result(model, loop.fits, Ending.CALLBACK)
        finished = bool(successes(loop.fits.ending).all())
    finally:
        bar.close(finished)
    report(model, loop.fits)
    return _result(model, loop.fits, None)


def _result(model: Model, fits: Fits, unfinished: Ending | None) -> FitResult:
    """A single fit that the callback sees, or stops, is `unfinished` even at its last point."""
    point, endings = fits.point, fits.ending
    if unfinished:
        over = (fits.stage == Stage.ENDED) & bool(model.layout.lead)
        endings = np.where(over, endings, np.array(unfinished))
    with np.errstate(all="ignore"):
        cost = point.norm * point.norm / 2
    each: Any = cost, successes(endings), messages(model, fits, endings), fits.iterations.copy()
    if not model.layout.lead:
        each = float(cost[0]), bool(each[1][0]), each[2][0], int(each[3][0])
    x = model.layout.unflatten(model.as_tensor(point.x))
    covariance = covariance_at(model, point)
    return FitResult(*(x, *each, model.evaluations, model.products), _covariance=covariance)


def _progress(loop: Loop, max_iter: int) -> tuple[float, str]:
    fits = loop.fits
    if len(fits.stage) > 1:
        over = int((fits.stage != Stage.SEARCHING).sum())
        return over / len(fits.stage), f"{over} of {len(fits.stage)} fits"
    count, norm = int(fits.iterations[0]), float(fits.point.norm[0])
    done = max(descent(1.0, float(fits.change[0]), loop.rtol), count / max_iter)
    return done, f"iteration {count}  cost {norm * norm / 2:.6g}"
