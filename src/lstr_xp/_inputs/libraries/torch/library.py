"""The operations on tensors. Each keeps its graph, for as many backward passes as there are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._autograd.products import matrix_products
from ...._backends.torch.autograd import is_recording, refuse_tangents, refuse_transforms
from ...._backends.vectors import Product
from ...._operators.products import OnReals
from ...._typing import Array, HostArray
from ...units import times
from ..library import Library
from .adjoint import derived_product
from .functions import MatrixProduct, Pulled, Weigh, WeighSparse, weighed, weighed_lines


class TorchLibrary(Library):
    @contextmanager
    def preparing(self, keep: bool) -> Iterator[None]:
        refuse_transforms()
        with ExitStack() as stack, np.errstate(all="ignore"):
            if keep:  # a later call may want a gradient, whatever the mode is now
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.enable_grad())
            yield

    def array(self, name: str, value: Any) -> Array:
        self.backend.accept(name, value)
        refuse_tangents([value])
        return value

    def matrix(self, A: Any) -> Any:
        self.backend.accept_matrix(A)
        refuse_tangents([A])
        return A

    def copy(self, array: Array) -> Array:
        return array.clone()

    def snapshot(self, value: Any) -> Any:
        return value.clone() if isinstance(value, Tensor) else super().snapshot(value)

    def weigh(self, array: Array, weights: Array, kept: Array) -> Array:
        return (Weigh.apply if _has_graph(array, weights) else weighed)(array, weights, kept)

    def weigh_rows(self, A: Any, weights: Array, kept: Array, dtype: str) -> Any:
        if A.layout is torch.strided:
            return super().weigh_rows(A, weights, kept, dtype)
        if A.ndim != 2:
            raise TypeError(
                f"A is a sparse stack of shape {tuple(A.shape)}; use an Operator for it"
            )
        native = getattr(torch, dtype)
        if _has_graph(A, weights):
            return WeighSparse.apply(A, weights, kept, native)  # type: ignore[no-untyped-call]
        return weighed_lines(A.detach(), weights, kept, native).tensor()

    def row_products(self, A: Any, count: int, dtype: str) -> tuple[Product, Product]:
        if A.layout is not torch.strided and _has_graph(A):  # only COO gradients can be added up
            ones = self.zeros(A.shape[:1], dtype).real + 1
            A = self.weigh_rows(A, ones, ones > 0, dtype)
        products = matrix_products(A, self.zeros((count, A.shape[0]), dtype))

        def product(is_adjoint: bool, rows: Tensor) -> Any:
            apply = products.adjoint if is_adjoint else products.forward
            if not _has_graph(A):
                return apply(rows)
            return MatrixProduct.apply(A, rows, apply, is_adjoint)  # type: ignore[no-untyped-call]

        return partial(product, False), partial(product, True)

    def pulled_back(self, A: Any, y: Array) -> Array:
        if not _has_graph(y):
            return A.rmatvec(y)
        image = self.array("the result of rmatvec", A.rmatvec(y.detach()))
        matvec = OnReals(self.backend, A.matvec)
        return Pulled.apply(image, y, matvec)  # type: ignore[no-untyped-call]

    def rescaled(self, value: Any, units: HostArray, power: int) -> Any:
        if isinstance(value, list | tuple):
            return [self.rescaled(each, units[i : i + 1], power) for i, each in enumerate(value)]
        if not isinstance(value, Tensor) or not value.requires_grad:
            return None
        return times(value.reshape(-1), value.new_tensor(units), power)

    def require_autodiff(self) -> None:
        pass

    def adjoint(self, matvec: Product, zero: Array) -> Product:
        return partial(derived_product, self, matvec, zero)


def _has_graph(*tensors: Tensor) -> bool:
    return is_recording() and any(tensor.requires_grad for tensor in tensors)
