"""The backend for JAX arrays on one device, outside any JAX transformation.

JAX arrays are immutable, so the kernels are the portable ones. The iteration stays a loop on the
host, and `jax.jit` fuses each kernel into one program. JAX compiles a program for each new shape,
so this backend avoids operations whose shapes vary.
"""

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

# The block is donated to this program, which can therefore update it with no copy.
_put_in_place = jax.jit(lambda block, j, rows: block.at[:, j].set(rows), donate_argnums=0)


def _compiled(kernel: Any) -> Any:
    """A method compiled once for each `self`, shape and dtype.

    Python floats are arguments of the program and not constants, so a new value compiles nothing.
    """
    return jax.jit(kernel, static_argnums=0)


def _compiled_projection(project_out: Any) -> Any:
    """`project_out` compiled as by `_compiled`, and for each value of its flag `real`."""
    return jax.jit(project_out, static_argnums=(0, 4))


class JaxVectors(Vectors):
    """The portable kernels, each fused into one call."""

    add = _compiled(Vectors.add)
    subtract = _compiled(Vectors.subtract)
    add_ratio = _compiled(Vectors.add_ratio)
    dot = _compiled(Vectors.dot)
    exact_square = _compiled(Vectors.exact_square)
    square = exact_square
    peak = _compiled(Vectors.peak)
    project_out = _compiled_projection(Vectors.project_out)

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        # Stacking the scalars first would compile a program for each number of them.
        return [float(x) for x in jax.device_get(list(scalars))]

    def raise_unless_out_of_memory(self, error: Exception) -> None:
        if "RESOURCE_EXHAUSTED" not in str(error):
            super().raise_unless_out_of_memory(error)


class JaxBatchedVectors(BatchedVectors):
    """The batched kernels, fused, on blocks whose shape never changes."""

    fixed_shapes = True
    add_ratio = _compiled(BatchedVectors.add_ratio)
    dot = _compiled(BatchedVectors.dot)
    project_out = _compiled_projection(BatchedVectors.project_out)

    def block(self, shape: tuple[int, ...], real: bool = False) -> Array:
        """A block is used whole, so its unfilled rows must take no part in Gram-Schmidt.

        They are therefore zero vectors, whose squared norms are given as 1.
        """
        if real:
            return jnp.full(shape, 1, self.real_dtype, device=self.device)
        return jnp.full(shape, 0, self.dtype, device=self.device)

    def put(self, block: Array, j: int, rows: Array) -> Array:
        return _put_in_place(block, j, rows)

    def fetch(self, array: Array) -> Array:
        return jax.device_get(array)

    def read(self, scalars: Sequence[Array]) -> list[PerItem]:
        return [column[:, 0].astype(float) for column in jax.device_get(list(scalars))]


class JaxBackend(Backend):
    """The backend for concrete JAX arrays. It refuses tracers, whose values cannot be read."""

    def __init__(self, b: Array, threads: int | None) -> None:
        _check_usable("b", b)
        super().__init__(b, threads)

    @contextmanager
    def active(self) -> Iterator[None]:
        # Under `jit` even an operation on constants is traced, although b may be concrete.
        check_concrete("the calling function", jnp.negative(1))
        # On an accelerator the default precision of a product is TF32 or bfloat16.
        full_precision = jax.default_matmul_precision("highest")
        with super().active(), jax.default_device(self.device), full_precision:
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
        vectors: Vectors = _shared_kernels(JaxVectors, self.device, precision)
        return vectors

    def batched_vectors(self, precision: Precision) -> BatchedVectors:
        batched_vectors: BatchedVectors = _shared_kernels(JaxBatchedVectors, self.device, precision)
        return batched_vectors

    # --- The caller's own arrays, and an adjoint by automatic differentiation ---

    def input_array(self, name: str, value: Any) -> Array:
        """Let a tracer pass, since the result of matvec is one while its adjoint is derived.

        The engine refuses any other tracer later.
        """
        return value if isinstance(value, jax.core.Tracer) else self.accept(name, value)

    def require_autodiff(self) -> None:
        pass

    def derive_adjoint(self, matvec: Product, zero: Array, as_cotangent: AsCotangent) -> Product:
        @cache
        def linearization() -> Any:
            return jax.vjp(matvec, zero)

        def rmatvec(y: Array) -> Array:
            image, transpose = linearization()
            # JAX gives the transpose, and Aᴴy = conj(Aᵀ conj(y)).
            (cotangent,) = transpose(as_cotangent(image, y).conj())
            return cotangent.conj()

        return rmatvec


@cache
def _shared_kernels(kind: type[Vectors], device: Any, precision: Precision) -> Any:
    """One instance for all solves, because JAX looks up a compiled method by its `self`.

    Sharing is safe, since these kernels hold no state.
    """
    return kind(jnp, device, precision)


def check_concrete(name: str, value: Any) -> None:
    """Raise if the value is a tracer, which a JAX transformation passes in place of an array."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by jax.jit, grad, vmap or the like. LSTR is a loop on the "
            "host that reads the norms of its vectors to decide when to stop, and a traced array "
            "has no values to read. Solve outside the transformation; the products of an Operator "
            "may use jit, and solve_batch does the work of vmap"
        )


def _check_usable(name: str, array: Array) -> None:
    """Raise unless the array is concrete and lies on one device."""
    check_concrete(name, array)
    count = len(array.devices())
    if count > 1:
        raise ValueError(f"{name} is spread over {count} devices; move it to one with device_put")
