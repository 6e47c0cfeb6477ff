"""`GaussNewton`: the loop of `least_squares`, one step at a time."""

from collections.abc import Callable
from math import inf
from typing import Any, Never

import numpy as np
from torch import Tensor

from .._backends.runtime import uncompiled
from .._engine import options as _options
from .._result import warn
from .._settings import NO_DEADLINE
from . import _misuse
from ._ending import Ending
from ._fits import Fits
from ._in_place import InPlace
from ._loop import Loop
from ._model import Model, working
from ._point import checked_start
from ._report import NONLINEAR, messages
from ._stored_optimizer import StoredOptimizer

VECTORS = "scale", "extent", "columns"  # the state that is shaped like the parameters
SCALARS = "radius", "change", "iterations", "patience", "slow"  # and that of the first of them
FOREIGN = "lr", "weight_decay", "momentum", "betas"


class GaussNewton(StoredOptimizer):
    """Minimises ½‖closure()‖² by trust-region Gauss-Newton steps. It has no learning rate.

    Parameters
    ----------
    params : iterable of tensors or of dicts
        As for any optimiser. All groups share one region. A tensor that does not require grad at
        the time of a step stays as it is.
    autoscale : bool, optional
        As for `least_squares`. It must be the same for all groups.

    Examples
    --------
    >>> import torch
    >>> x = torch.nn.Parameter(torch.tensor([1.0]))
    >>> optimizer = GaussNewton([x])
    >>> costs = [optimizer.step(lambda: x**2 - 4) for _ in range(9)]
    >>> costs[0], x.detach().round(decimals=4)
    (tensor(4.5000), tensor([2.]))
    """

    def __init__(self, params: Any, *, autoscale: bool = True, **unsupported: Never) -> None:
        for name in unsupported:
            advice = {"maximize": _misuse.MAXIMIZE, "lr": _misuse.NO_LEARNING_RATE}
            raise TypeError(advice.get(name, f"GaussNewton has no option {name!r}"))
        super().__init__(params, {"autoscale": _options.flag("autoscale", autoscale)})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in FOREIGN:
            if name in param_group:
                raise ValueError(f"GaussNewton has no {name}; a penalty goes into the residuals")
        super().add_param_group(param_group)
        self.param_groups[-1] = _misuse.ParamGroup(self.param_groups[-1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle and a `state_dict` both arrive here, with plain dicts as their groups."""
        super().__setstate__(state)
        for i, group in enumerate(self.param_groups):
            if not isinstance(group, _misuse.ParamGroup):  # a shallow copy shares its groups
                self.param_groups[i] = _misuse.ParamGroup(group)

    @uncompiled
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """Make one step in place, and return the cost before it, as other optimisers do.

        `closure` returns the residuals, a tensor or a pytree of them, and calls no ``backward``. It
        is called several times, on the same data; the next step may have other data. If no step
        lowers the cost, the parameters stay. Their ``grad`` is neither read nor written.
        """
        _options.function("closure", closure)
        everyone = (p for group in self.param_groups for p in group["params"])
        params = [p for p in dict.fromkeys(everyone) if p.requires_grad]
        if not params:
            raise ValueError("GaussNewton has no parameter that requires grad")
        if any(group.get("maximize") for group in self.param_groups):
            warn(_misuse.MAXIMIZE, UserWarning)
        with _misuse.explaining_autograd():
            return self._step(closure, params)

    def _step(self, closure: Callable[[], Any], params: list[Tensor]) -> Tensor:
        layout = InPlace(params)
        x = layout.flatten(params).detach()
        try:
            model = Model(lambda _: closure(), layout, x, None)
            if layout.returns_loss:
                warn(_misuse.LOSS, UserWarning)
            if model.has_nonlinear_backward:
                warn(NONLINEAR)
            with working(layout.device):
                loop = self._resumed(model, params)
            if loop.advance(inf):
                x = model.as_tensor(loop.fits.point.x)
                self._store(model, loop, params)
            elif loop.fits.ending[0] is Ending.BAD_PRODUCT or model.bad_rows:
                warn(f"No step was taken. {messages(model, loop.fits, loop.fits.ending)[0]}")
        finally:
            layout.assign(x)
        norm = float(model.start.norm[0])
        return x.new_tensor(norm * norm / 2)

    def _resumed(self, model: Model, params: list[Tensor]) -> Loop:
        """It starts afresh if the parameters are not those of the last step."""
        autoscale, *others = {_options.flag("autoscale", g["autoscale"]) for g in self.param_groups}
        if others:
            raise ValueError("autoscale must be the same for all groups, which share one region")
        if {p for p, state in self.state.items() if state} != set(params):
            return Loop(model, checked_start(model), None, autoscale, NO_DEADLINE)
        scale, extent, columns = (
            model.as_rows(model.layout.join([self.state[p][name] for p in params]))
            for name in VECTORS
        )
        loop = Loop(model, checked_start(model, columns), None, autoscale, NO_DEADLINE)
        fits, first = loop.fits, self.state[params[0]]
        fits.scale = model.rows.xp.maximum(scale, fits.scale)  # new data may show new columns
        fits.extent, loop.linear.limit = model.rows.xp.maximum(extent, fits.extent), first["limit"]
        vars(fits).update((name, np.array([first[name]])) for name in SCALARS)
        # The region closes in as a fit converges, so it must open by as much as the data moved r.
        fits.radius = np.maximum(fits.radius, abs(fits.point.norm - first["norm"]))
        return loop

    def _store(self, model: Model, loop: Loop, params: list[Tensor]) -> None:
        fits: Fits = loop.fits
        vectors = fits.scale, fits.extent, fits.point.columns
        leaves = zip(*(model.layout.split(model.as_tensor(v)) for v in vectors), strict=True)
        self.state.clear()
        for param, parts in zip(params, leaves, strict=True):
            self.state[param] = dict(zip(VECTORS, parts, strict=True))
        scalars = {name: getattr(fits, name)[0].item() for name in SCALARS}
        scalars |= {"limit": loop.linear.limit, "norm": float(fits.point.norm[0])}
        self.state[params[0]] |= scalars
