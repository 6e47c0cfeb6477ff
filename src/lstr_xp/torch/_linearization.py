"""One forward pass of fn, and the products that its graph gives."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ._graph import Noise, checked_pull, nodes, pull, recording, require_linear
from ._layout import Layout


class Linearization:
    """r = fn(x) and its Jacobian J, on flat real vectors of one dtype."""

    def __init__(self, fn: Callable[[Any], Any], inputs: Layout, x: Tensor) -> None:
        with recording():
            self._leaves = [leaf.requires_grad_() for leaf in inputs.split(x.detach())]
            value = fn(inputs.tree(self._leaves))
            self.inputs, self.outputs = inputs, Layout("fn(params)", value)
            self.dtype = torch.promote_types(inputs.dtype, self.outputs.dtype)
            self._output = self.outputs.flatten(value).to(self.dtype)
        if self.outputs.device != inputs.device:
            raise ValueError(f"fn(params) is on {self.outputs.device}, params on {inputs.device}")
        self.residual = self._output.detach()
        self.eps = max(inputs.eps, self.outputs.eps)

    def check(self) -> None:
        """Raise unless r is connected to x, and `forward` is the adjoint of `adjoint`."""
        reached = {id(getattr(node, "variable", None)) for node in nodes(self._output)}
        if not any(id(leaf) in reached for leaf in self._leaves):
            raise ValueError(
                "fn(params) does not depend on params, as far as autograd can see. Compute it from "
                "fn's argument (for a module, with functional_call), without detach or no_grad"
            )
        u, gradients = self._transpose
        require_linear("The backward of fn, or a hook in it,", gradients, [u])

    def adjoint(self, u: Tensor) -> Tensor:
        """Jᵀu, by a backward pass."""
        return self._joined(pull([self._output], self._leaves, [u.to(self.dtype)]))

    def forward(self, v: Tensor) -> Tensor:
        """Jv, by a backward pass through u ↦ Jᵀu. That map is linear, so any u serves."""
        u, gradients = self._transpose
        return pull(gradients, [u], self.inputs.split(v))[0]

    def curvature(self, u: Tensor) -> Callable[[Tensor], Tensor]:
        """v ↦ Σ uᵢ ∇²rᵢ v, as far as autograd knows it: fn need not have second derivatives."""
        with recording():
            gradients = pull([self._output], self._leaves, [u.clone()], record=True)

        def product(v: Tensor) -> Tensor:
            with suppress(RuntimeError):
                found = self._joined(pull(gradients, self._leaves, self.inputs.split(v)))
                return found.nan_to_num(0.0, 0.0, 0.0)
            return torch.zeros_like(v)

        return product

    @cached_property
    def _transpose(self) -> tuple[Tensor, Sequence[Tensor]]:
        with torch.inference_mode(False), torch.enable_grad():
            u = Noise(0).like(self.residual).requires_grad_()
            return u, checked_pull(self._output, self._leaves, u)

    def _joined(self, gradients: Sequence[Tensor]) -> Tensor:
        dense = [g.to_dense() for g in gradients]  # an embedding's gradient may be sparse
        return self.inputs.join(dense).to(self.dtype)
