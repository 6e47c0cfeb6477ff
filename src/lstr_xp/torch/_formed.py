"""J as a matrix for each item, from vectorised passes of autograd."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._typing import Array
from ._linearization import Linearization
from ._model import Model, Trial

STACKED = 2**22  # entries of the residuals in one pass, which bounds its memory


def form(model: Model, trial: Trial) -> Array:
    """Jᵀ, of shape (items, n, m).

    A column that holds only rounding errors, such as that of a bias before a normalisation, must
    not be scaled up. It is known by not agreeing with a direct product Jᵀu, and is set to zero.
    """
    rows, graph, items = model.rows, model.graph(trial), trial.items
    if model.has_forward:
        columns, probed = _images(model, graph, graph.forwards, model.n), graph.probed()
    else:
        columns = _images(model, graph, graph.adjoints, model.m).transpose(0, -1)
        probed = graph.adjoint(graph.probe)
    J = rows.by_items(model.chosen(items, model.as_rows(columns)))
    u, probed = (model.chosen(items, model.as_rows(part)) for part in (graph.probe, probed))
    sizes, errors = rows.lengths(J), abs(rows.dots(J, u[:, None, :]) - probed)
    void = (errors > model.eps**0.25 * sizes) | (sizes < 4 * rows.tiny)
    if (void & (sizes > 0)).any():
        J = rows.xp.where(void[:, :, None], 0.0, J)
    return _mended(model, trial, J) if not rows.xp.isfinite(sizes).all() else J


def _images(
    model: Model, graph: Linearization, product: Callable[[Tensor], Tensor], size: int
) -> Tensor:
    """Those of the unit vectors, stacked. One of them serves all the items."""
    lead, step = model.layout.lead, max(1, STACKED // (model.size * max(model.m, model.n)))
    places, parts = torch.arange(size, device="cpu"), []
    for start in range(0, size, step):
        units = (
            (places[start : start + step, None] == places).to(graph.dtype).to(model.layout.device)
        )
        parts.append(product(units[:, None].expand(-1, *lead, -1) if lead else units))
    model.products += size
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def _mended(model: Model, trial: Trial, J: Array) -> Array:
    """Differences in place of NaN, which autograd gives for 0 · ∞, as in (t/a)ᵏ at t = 0.

    They also stand in for the infinite slope of √x on its bound, where a fit may start or end.
    """
    rows, xp, x, items = model.rows, model.rows.xp, trial.x, trial.items
    missing = ~xp.isfinite(J) if model.bounds else xp.isnan(J)
    missing = missing & rows.place(trial.norm < np.inf)[:, None, None]
    wanted, J = missing.any(-1), J + 0.0
    steps = model.eps ** (1 / 3) * xp.where(x == 0, 1.0, abs(x))
    for j in np.flatnonzero(rows.host(wanted.any(0))):
        step = xp.where(wanted & rows.place(np.arange(model.n) == j), steps, 0.0)
        above, below = (model.evaluate(items, model.clip(items, x + s)) for s in (step, -step))
        width = (above.x - below.x)[:, j, None]
        slopes = xp.where(width == 0, 0.0, (above.r - below.r) / width)
        J[:, j] = xp.where(missing[:, j], slopes, J[:, j])
    return J
