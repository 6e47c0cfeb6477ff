"""JAX arrays, eager, on one device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from .._typing import Array, PerItem, Scalar
from .backend import AsCotangent, Backend
from .batched import BatchedVectors
from .vectors import Precision, Product, Vectors

_put = jax.jit(lambda block, j, rows: block.at[:, j].set(rows), donate_argnums=0)


def _compiled(kernel: Any) -> Any:
    """One program for each shape and dtype. Python floats are its arguments, not constants."""
    return jax.jit(kernel, static_argnums=0)


class JaxVectors(Vectors):
    """The portable kernels, each fused into one call."""

    add = _compiled(Vectors.add)
    subtract = _compiled(Vectors.subtract)
    add_ratio = _compiled(Vectors.add_ratio)
    dot = _compiled(Vectors.dot)
    exact_square = _compiled(Vectors.exact_square)
    square = exact_square
    peak = _compiled(Vectors.peak)
    project_out = jax.jit(Vectors.project_out, static_argnums=(0, 4))

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        return [float(x) for x in jax.device_get(list(scalars))]  # a stack would be compiled

    def raise_unless_out_of_memory(self, error: Exception) -> None:
        if "RESOURCE_EXHAUSTED" not in str(error):
            super().raise_unless_out_of_memory(error)


class JaxBatchedVectors(BatchedVectors):
    """A block is given up to the call that writes to it, which therefore copies nothing."""

    fixed_shapes = True
    add_ratio = _compiled(BatchedVectors.add_ratio)
    dot = _compiled(BatchedVectors.dot)
    project_out = jax.jit(BatchedVectors.project_out, static_argnums=(0, 4))

    def block(self, shape: tuple[int, ...], real: bool = False) -> Array:
        """Rows of zeros with squares of 1 take no part in Gram-Schmidt."""
        dtype = self.real_dtype if real else self.dtype
        return jnp.full(shape, real, dtype, device=self.device)

    def put(self, block: Array, j: int, rows: Array) -> Array:
        return _put(block, j, rows)

    def fetch(self, array: Array) -> Array:
        return jax.device_get(array)

    def read(self, scalars: Sequence[Array]) -> list[PerItem]:
        return [column[:, 0].astype(float) for column in jax.device_get(list(scalars))]


class JaxBackend(Backend):
    """Concrete arrays only: the iteration is a loop on the host."""

    def __init__(self, b: Array, threads: int | None) -> None:
        _check_usable("b", b)
        super().__init__(b, threads)

    @contextmanager
    def active(self) -> Iterator[None]:
        check_concrete("the calling function", jnp.negative(1))  # `jit` traces constants too
        # On an accelerator the default precision of a product is TF32 or bfloat16.
        exact = jax.default_matmul_precision("highest")
        with super().active(), jax.default_device(self.device), exact:
            yield

    def accept(self, name: str, array: Any) -> Array:
        if isinstance(array, jax.Array):
            _check_usable(name, array)
        array = super().accept(name, array)
        # Each mixture of arrays that are and are not committed to a device is compiled anew.
        return array if array.committed else jax.device_put(array, self.device)

    def accept_matrix(self, matrix: Any) -> Any:
        if type(matrix).__module__.startswith("jax.experimental.sparse"):
            raise TypeError(
                f"A is a {type(matrix).__name__}, which JAX marks as experimental; pass its two "
                "products as an lstr_xp.Operator"
            )
        return super().accept_matrix(matrix)

    def flushed_entries(self, matrix: Any) -> Array:
        return matrix

    def cast(self, array: Array, dtype: str) -> Array:
        if array.dtype == dtype:
            return array
        if jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise TypeError(f"the dtype of A asks for {dtype}, which needs jax_enable_x64")
        return super().cast(array, dtype)

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        vectors: Vectors = _shared(JaxVectors, self.device, precision)
        return vectors

    def stacked(self, precision: Precision) -> BatchedVectors:
        stacked: BatchedVectors = _shared(JaxBatchedVectors, self.device, precision)
        return stacked

    # Operations on the caller's own arrays, which keep gradients.

    def input_array(self, name: str, value: Any) -> Array:
        """A product's result is traced while its adjoint is derived. The engine refuses others."""
        return value if isinstance(value, jax.core.Tracer) else self.accept(name, value)

    def require_autodiff(self) -> None:
        pass

    def derive_adjoint(self, matvec: Product, zero: Array, as_cotangent: AsCotangent) -> Product:
        @cache
        def traced() -> Any:
            return jax.vjp(matvec, zero)

        def rmatvec(y: Array) -> Array:
            image, transpose = traced()
            return transpose(as_cotangent(image, y).conj())[0].conj()

        return rmatvec


@cache
def _shared(kind: type[Vectors], device: Any, precision: Precision) -> Any:
    """They hold no state, and are the key to the compiled kernels."""
    return kind(jnp, device, precision)


def check_concrete(name: str, value: Any) -> None:
    """Refuse the stand-in that a JAX transformation passes for an array."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by jax.jit, grad, vmap or the like. LSTR is a loop on the "
            "host that reads the norms of its vectors to decide when to stop, and a traced array "
            "has no values to read. Solve outside the transformation; the products of an Operator "
            "may use jit, and solve_batch does the work of vmap"
        )


def _check_usable(name: str, array: Array) -> None:
    check_concrete(name, array)
    if (count := len(array.devices())) > 1:
        raise ValueError(f"{name} is spread over {count} devices; move it to one with device_put")
