"""The adjoint of a linear map is its backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...._backends.backend import dtype_name
from ...._backends.torch.autograd import is_recording
from ...._backends.vectors import Product
from ...trees import mapped
from ..library import Library


def derived_product(library: Library, matvec: Product, zero: Tensor, y: Tensor) -> Tensor:
    """Aᴴy. The graph is made anew, so that it sees the tensors of `matvec` as they are now."""
    # A graph of the backward pass would need a gradient for x's sake alone.
    has_graph = is_recording() and getattr(matvec(torch.zeros_like(zero)), "requires_grad", False)
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros_like(zero, requires_grad=True)
        image = _recorded(matvec, x)
        library.check_image(image, y)
        y = _savable(library.converted(y, dtype_name(image.dtype)))
        found = None
        if image.requires_grad:
            (found,) = torch.autograd.grad(image, x, y, create_graph=has_graph, allow_unused=True)
    if found is None:
        raise TypeError(
            "rmatvec cannot be derived: autograd finds no path from x to matvec(x). Write matvec "
            "in differentiable operations, or give rmatvec"
        )
    return found


def _recorded(matvec: Product, x: Tensor) -> Any:
    try:
        return matvec(x)
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
    with _Savable():
        return matvec(x)


class _Savable(TorchFunctionMode):
    """Autograd cannot save a tensor that was made under `inference_mode`, but it can a copy."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = mapped(_savable, (args, kwargs or {}))
        return func(*args, **kwargs)


def _savable(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
