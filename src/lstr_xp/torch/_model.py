"""The caller's function on the rows of a fit, and the mode in which it can be differentiated."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._typing import Array, PerItem
from . import _autocast
from ._bounds import Bounds
from ._graph import Noise, is_custom
from ._layout import Layout
from ._linearization import Linearization
from ._rows import HostRows, Record, Rows

SHORT, ENTRIES = 100, 2**24  # J is formed if one side is so short, and it has no more entries
# A node's name, and a context in which fn gives a graph that can be differentiated again.
REMEDIES: dict[str, Callable[[], Any]] = {
    "CompiledFunction": lambda: torch.compiler.set_stance("force_eager"),
    "ScaledDotProduct": partial(sdpa_kernel, SDPBackend.MATH),
}


@contextmanager
def working(device: torch.device) -> Iterator[None]:
    """NaN and inf are judged where they matter. Autocast is off, as it is in a solve."""
    with np.errstate(all="ignore"), _autocast.suspended(device):
        yield


@dataclass
class Trial(Record):
    """Some items at x."""

    items: PerItem
    x: Array
    r: Array
    norm: PerItem
    call: PerItem  # the number of the evaluation that gave r


class Model:
    """Evaluates fn for all items at once. Those that are not asked for stay at their start."""

    def __init__(
        self,
        fn: Callable[[Any], Any],
        layout: Layout,
        x: Tensor,
        ends: tuple[Tensor, Tensor] | None,
    ) -> None:
        """`ends` are the bounds, which x meets. Call this outside `working`, to see autocast."""
        self.layout, self._fn, self._remedies = layout, fn, dict[str, Callable[[], Any]]()
        self.evaluations = self.products = 0
        self.size = layout.lead[0] if layout.lead else 1
        self.bad_rows = ""  # where J was last found not to be finite
        fallbacks = _autocast.fallbacks(layout.device)
        with working(layout.device):
            self._set_up(self._first_that_runs(x, fallbacks), x, ends)

    def _set_up(self, graph: Linearization, x: Tensor, ends: tuple[Tensor, Tensor] | None) -> None:
        """Choose how J is found and where the vectors live, from the first graph."""
        layout = self.layout
        self.outputs, self.eps = graph.outputs, graph.eps
        self.has_nonlinear_backward = graph.has_nonlinear_backward
        self._loss_scale = graph.loss_scale
        self.m, self.n = graph.outputs.size, layout.size
        self.formed = bool(layout.lead) or (
            min(self.m, self.n) <= SHORT and self.m * self.n <= ENTRIES
        )
        # A row of J takes one backward pass; a column takes a second one, which not every fn has.
        by_rows = self.formed and self.m <= (self.n if layout.lead else 4 * self.n + 16)
        self.has_forward = not by_rows and _has_forward(graph)
        host = self.formed and layout.device.type == "cpu"
        rows = self.rows = (HostRows if host else Rows)(graph.dtype, layout.device)
        self.bounds = ends and Bounds(rows, *map(self.as_rows, ends))
        self._probe, self._graphs = graph.probe, {self.evaluations: graph}
        self.start = self._trial(np.arange(self.size), self.as_rows(x), graph)
        if self.size > 1:
            _check_independent(graph)

    def evaluate(self, items: PerItem, x: Array) -> Trial:
        """x is first rounded as fn will see it."""
        whole = self.as_tensor(self.spread(items, x, self.start.x)).to(self.layout.dtype)
        self._graphs = dict(list(self._graphs.items())[-1:])
        graph = self._graphs[self.evaluations] = self._call(whole, self._probe)
        graph.loss_scale = self._loss_scale
        if (after := graph.outputs.shape) != self.outputs.shape:
            raise ValueError(f"fn(params) changed its shape from {self.outputs.shape} to {after}")
        return self._trial(items, self.chosen(items, self.as_rows(whole)), graph)

    def graph(self, trial: Trial) -> Linearization:
        """One that holds all these items at their x. Those of the last two calls are kept."""
        if (trial.call != trial.call[0]).any() or trial.call[0] not in self._graphs:
            trial = self.evaluate(trial.items, trial.x)
        return self._graphs[trial.call[0]]

    def clip(self, items: PerItem, x: Array) -> Array:
        return self.bounds.clip(items, x) if self.bounds else x

    def as_rows(self, tensor: Tensor) -> Array:
        """A vector of the graph, or a stack of them, with an axis for the items."""
        return self.rows.array(tensor if self.layout.lead else tensor.unsqueeze(-2))

    def as_tensor(self, array: Array) -> Tensor:
        return self.rows.tensor(array if self.layout.lead else array[..., 0, :])

    def chosen(self, items: PerItem, array: Array) -> Array:
        return array if len(items) == self.size else array[..., items, :]

    def spread(self, items: PerItem, array: Array, others: Array = 0.0) -> Array:
        """The inverse of `chosen`."""
        if len(items) == self.size:
            return array
        shape = (*array.shape[:-2], self.size, array.shape[-1])
        whole = self.rows.place(np.zeros(shape)) + others
        whole[..., items, :] = array
        return whole

    def _first_that_runs(self, x: Tensor, fallbacks: list[_autocast.Mode]) -> Linearization:
        """PyTorch reports mixed dtypes by several kinds of error, with no common text."""
        for mode in fallbacks:
            try:
                return self._first(x)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, TypeError, ValueError):
                self._remedies["autocast"] = mode
        return self._first(x)

    def _first(self, x: Tensor) -> Linearization:
        """A compiled graph hides the others, so the remedies are found one at a time."""
        graph = self._call(x, None)
        names = " ".join(node.name() for node in graph.nodes())
        for name, remedy in REMEDIES.items():
            if name in names and name not in self._remedies:
                self._remedies[name] = remedy
                return self._first(x)
        graph.check_connected()
        graph.avoid_clipping()
        return graph

    def _call(self, x: Tensor, probe: Tensor | None) -> Linearization:
        self.evaluations += 1
        with ExitStack() as stack:
            for remedy in self._remedies.values():
                stack.enter_context(remedy())
            return Linearization(self._fn, self.layout, x, probe)

    def _trial(self, items: PerItem, x: Array, graph: Linearization) -> Trial:
        r = self.chosen(items, self.as_rows(graph.residual))
        return Trial(items, x, r, self.rows.norms(r), np.full(len(items), self.evaluations))


def _has_forward(graph: Linearization) -> bool:
    try:
        graph.check_forward()
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:
        return False
    # A NaN, even in one item, blinds that check.
    return bool(graph.probed().isfinite().all()) or not any(map(is_custom, graph.nodes()))


def _check_independent(graph: Linearization) -> None:
    """The gradient of some items' residuals must be zero for all the others."""
    u = graph.probe
    first = Noise(4).like(u[:, 0]) > 0
    first[0], first[1] = True, False
    for some in (first, ~first):
        leaked = graph.adjoint(u * some[:, None]).nan_to_num(0.0).any(1) & ~some
        if leaked.any():
            raise ValueError(
                f"with batch=True the items must be independent, but the parameters of item "
                f"{int(leaked.nonzero()[0])} change the residual of another"
            )
