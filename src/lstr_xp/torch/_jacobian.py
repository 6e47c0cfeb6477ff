"""`jacobian`: a model's residual, and its Jacobian as an `Operator`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._backends.runtime import uncompiled
from .._engine.options import function
from .._operators.operator import Operator
from ._layout import Layout
from ._linearization import Linearization


@dataclass(frozen=True, eq=False)
class Jacobian(Operator):
    """The `Operator` that `jacobian` returns.

    Attributes
    ----------
    unflatten : callable
        ``unflatten(x)`` turns a step that a solve found into new tensors, arranged like `params`.
    """

    unflatten: Callable[[Tensor], Any] = field(kw_only=True)


@uncompiled
def jacobian(fn: Callable[[Any], Any], params: Any) -> tuple[Tensor, Jacobian]:
    """Evaluate ``fn(params)`` once, and give its Jacobian J by the products Jv and Jᵀu.

    Parameters
    ----------
    fn : callable
        Maps `params` to the residual, a tensor or a pytree of tensors.
    params : tensor or pytree of tensors
        Where to linearise. For a module, pass ``dict(module.named_parameters())`` and let `fn`
        use `torch.func.functional_call`. The tensors are copied, and need not require grad.

    Returns
    -------
    residual : tensor
        The value of `fn`. Neither it nor J carries a gradient.
    J : Jacobian
        ``lstr_xp.solve(J, -residual, radius).x`` is a Levenberg-Marquardt step.

    Raises
    ------
    RuntimeError
        If a backward in `fn` is not differentiable in its incoming gradient.

    Notes
    -----
    On either side of J a lone tensor keeps its shape, and a pytree is one vector of its leaves in
    order. J is real: a complex tensor gains a last axis of two, as in `torch.view_as_real`.

    Examples
    --------
    >>> import torch
    >>> residual, J = jacobian(lambda p: p**2 - 1, torch.tensor([2.0, 3.0]))
    >>> residual, J.matvec(torch.ones(2))
    (tensor([3., 8.]), tensor([4., 6.]))
    """
    inputs = Layout("params", params)
    linear = Linearization(function("fn", fn), inputs, inputs.flatten(params))
    linear.check_connected()
    linear.avoid_clipping()
    linear.check_forward()
    outputs = linear.outputs
    return linear.residual.reshape(outputs.shape).clone(), Jacobian(
        uncompiled(lambda v: linear.forward(inputs.vector("v", v).detach()).reshape(outputs.shape)),
        uncompiled(lambda u: linear.adjoint(outputs.vector("u", u).detach()).reshape(inputs.shape)),
        dtype=linear.dtype,
        unflatten=lambda x: inputs.unflatten(inputs.vector("x", x)),
    )
