"""One forward pass of fn, and the products that its graph gives."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._backends.runtime import cached_property
from ._clipping import loss_scale
from ._graph import Noise, checked_pull, nodes, pull, pull_each, recording, require_linear
from ._layout import Layout


class Linearization:
    """r = fn(x) and its Jacobian J, on flat real vectors of one dtype. A batch's are rows."""

    def __init__(
        self, fn: Callable[[Any], Any], inputs: Layout, x: Tensor, probe: Tensor | None = None
    ) -> None:
        """`probe` is a random vector like r, if one is at hand."""
        with recording():
            self._leaves, value = inputs.trace(fn, x)
            self.inputs, self.outputs = inputs, Layout("fn(params)", value, bool(inputs.lead))
            self.dtype = torch.promote_types(inputs.dtype, self.outputs.dtype)
            self._output = self.outputs.flatten(value).to(self.dtype)
        if self.outputs.device != inputs.device:
            raise ValueError(f"fn(params) is on {self.outputs.device}, params on {inputs.device}")
        if self.outputs.lead != inputs.lead:
            raise ValueError(f"fn(params) has {len(self._output)} items, params {inputs.lead[0]}")
        self.residual, self._x, self._probe = self._output.detach(), x, probe
        self.eps = max(inputs.eps, self.outputs.eps)
        self.loss_scale = 1.0  # each backward pass starts from this multiple of u
        self.has_nonlinear_backward = False

    def nodes(self) -> list[Any]:
        return list(nodes(self._output))

    def check_connected(self) -> None:
        reached = {id(getattr(node, "variable", None)) for node in self.nodes()}
        if not any(id(leaf) in reached for leaf in self._leaves):
            raise ValueError(self.inputs.disconnected)

    def avoid_clipping(self) -> None:
        """Choose `loss_scale` so that no hook clips a gradient. Call it before any product."""

        def backward(factor: float) -> list[Tensor]:
            gradients = pull([self._output], self._leaves, [factor * self.probe])
            return [gradient.to_dense() for gradient in gradients]

        self.inputs.hold(self._x)
        factor = loss_scale(backward)
        self.has_nonlinear_backward = factor is None
        self.loss_scale = factor or 1.0

    def check_forward(self) -> None:
        """Raise unless `forward` is the adjoint of `adjoint`."""
        u, gradients = self._transpose
        require_linear("The backward of fn, or a hook in it,", gradients, [u])

    @cached_property
    def probe(self) -> Tensor:
        with torch.inference_mode(False):
            return Noise(0).like(self.residual) if self._probe is None else self._probe

    def adjoint(self, u: Tensor) -> Tensor:
        """Jᵀu, by a backward pass."""
        self.inputs.hold(self._x)
        return self._joined(pull([self._output], self._leaves, [self._scaled(u)]))

    def forward(self, v: Tensor) -> Tensor:
        """Jv, by a backward pass through u ↦ Jᵀu. That map is linear, so any u serves."""
        u, gradients = self._transpose
        return pull(gradients, [u], self.inputs.split(v))[0]

    def adjoints(self, stack: Tensor) -> Tensor:
        self.inputs.hold(self._x)
        gradients = pull_each([self._output], self._leaves, [self._scaled(stack)])
        return self._joined(gradients, stack.shape[:1])

    def forwards(self, stack: Tensor) -> Tensor:
        u, gradients = self._transpose
        return pull_each(gradients, [u], self.inputs.split(stack))[0]

    def probed(self) -> Tensor:
        """Jᵀ`probe`, which `forward` has computed anyway."""
        return self._joined([g.detach() for g in self._transpose[1]])

    def curvatures(self, u: Tensor) -> Callable[[Tensor], Tensor]:
        """v ↦ Σ uᵢ ∇²rᵢ v on stacks, as far as autograd knows it: fn need not have one."""
        gradients: Sequence[Tensor] = ()
        self.inputs.hold(self._x)
        with recording(), suppress(RuntimeError):
            gradients = pull([self._output], self._leaves, [self._scaled(u).clone()], True)

        def products(stack: Tensor) -> Tensor:
            self.inputs.hold(self._x)
            with suppress(RuntimeError):
                if any(g.requires_grad for g in gradients):
                    found = pull_each(gradients, self._leaves, self.inputs.split(stack))
                    return self._joined(found, stack.shape[:1]).nan_to_num(0.0, 0.0, 0.0)
            return torch.zeros_like(stack)

        return products

    @property
    def _transpose(self) -> tuple[Tensor, Sequence[Tensor]]:
        """u, and Jᵀu with its graph."""
        self.inputs.hold(self._x)
        return self._recorded

    @cached_property
    def _recorded(self) -> tuple[Tensor, Sequence[Tensor]]:
        with torch.inference_mode(False), torch.enable_grad():
            u = self._scaled(self.probe).detach().requires_grad_()
            return u, checked_pull(self._output, self._leaves, u)

    def _scaled(self, u: Tensor) -> Tensor:
        u = u.to(self.dtype)
        return u if self.loss_scale == 1 else u * self.loss_scale

    def _joined(self, gradients: Sequence[Tensor], stack: tuple[int, ...] = ()) -> Tensor:
        """The gradients as one vector, with the loss scale divided out."""
        dense = [g.to_dense() for g in gradients]  # an embedding's gradient may be sparse
        joined = self.inputs.join(dense, stack).to(self.dtype)
        return joined if self.loss_scale == 1 else joined / self.loss_scale
