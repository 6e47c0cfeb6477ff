"""Matrix-free A: the public `Operator`, and its products as maps on flat vectors."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from math import prod
from typing import Any

from .._backends.backend import Backend
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear operator A, given by its products.

    Parameters
    ----------
    matvec : callable
        ``matvec(x)`` is Ax, an array shaped like b. x may have any shape.
    rmatvec : callable
        ``rmatvec(y)`` is Aᴴy, with the conjugate transpose. Its shape is that of x.
    dtype : dtype, optional
        The dtype of A. Give it if `rmatvec` refuses b's dtype, as a complex PyTorch matrix refuses
        a real b. By default the first product shows it.

    Notes
    -----
    A product may return its argument, a view, or a buffer that it reuses. It must not write to its
    argument, nor keep it: the solver reuses that memory.

    In PyTorch, the tensors that the products use get their gradients through a solve, with nothing
    to declare. Both products must then be differentiable, and unchanged until the backward pass.
    During the iteration they run under ``no_grad`` and without autocast.
    """

    matvec: Callable[[Array], Array]
    rmatvec: Callable[[Array], Array]
    _: KW_ONLY
    dtype: Any = None

    def __post_init__(self) -> None:
        for name in ("matvec", "rmatvec"):
            if not callable(product := getattr(self, name)):
                raise TypeError(f"{name} must be callable, got {product!r}")


def is_matrix_free(A: Any) -> bool:
    """Whether A is known by its products. Having only one of them is an error."""
    has = {name: callable(getattr(A, name, None)) for name in ("matvec", "rmatvec")}
    if has["matvec"] != has["rmatvec"]:
        missing = "rmatvec" if has["matvec"] else "matvec"
        raise TypeError(f"A ({type(A).__name__}) has no {missing}; LSTR needs both Ax and Aᴴy")
    if not has["matvec"] and callable(A):
        raise TypeError(f"A is a function, {A!r}; pass lstr_xp.Operator(matvec, rmatvec)")
    return has["matvec"]


def stands_for_matrix(A: Any) -> bool:
    """Whether a matrix-free A has a matrix's shape and takes flat vectors, as SciPy's does."""
    return not isinstance(A, Operator) and len(getattr(A, "shape", ())) == 2


class Products:
    """The two products of a matrix-free A on arrays of a fixed layout, with their results checked.

    Making one applies Aᴴ to `first`, which shows the shape of x and the working dtype.
    """

    def __init__(self, A: Any, backend: Backend, first: Array, lead: tuple[int, ...] = ()) -> None:
        """`lead` is the shape of the batch axes, which are never flattened."""
        self._A, self._backend = A, backend
        self.b_shape = tuple(first.shape)
        try:
            w = backend.accept("the result of rmatvec", backend.call(A.rmatvec, first))
        except NotImplementedError as error:
            raise TypeError("A does not implement rmatvec; LSTR needs the product Aᴴy") from error
        self.x_shape = tuple(w.shape)
        if not prod(self.x_shape) or self.x_shape[: len(lead)] != lead:
            raise ValueError(f"rmatvec returned shape {self.x_shape} for shape {self.b_shape}")
        self.dtype = backend.working_dtype(b=first.dtype, rmatvec=w.dtype)
        self._flat_b = (*lead, prod(self.b_shape[len(lead) :]))
        self._flat_x = (*lead, prod(self.x_shape[len(lead) :]))
        self.first = backend.reshape(backend.cast(w, self.dtype), self._flat_x)
        self._native = self.first.dtype

    def forward(self, v: Array) -> Array:
        product = self._backend.call(self._A.matvec, self._backend.reshape(v, self.x_shape))
        return self._checked("matvec", product, self.b_shape, self._flat_b)

    def adjoint(self, u: Array) -> Array:
        product = self._backend.call(self._A.rmatvec, self._backend.reshape(u, self.b_shape))
        return self._checked("rmatvec", product, self.x_shape, self._flat_x)

    def _checked(
        self, name: str, product: Any, shape: tuple[int, ...], flat: tuple[int, ...]
    ) -> Array:
        backend = self._backend
        product = backend.accept(f"the result of {name}", product)
        if product.shape != shape:
            like = "b" if name == "matvec" else "its first result"
            raise ValueError(
                f"{name} returned shape {tuple(product.shape)}, but {like} has shape {shape}"
            )
        if product.dtype != self._native:
            found = backend.working_dtype(**{name: product.dtype})
            if "complex" in found and "complex" not in self.dtype:
                raise TypeError(
                    f"{name} returned {found}, but b and the first product were {self.dtype}; "
                    "give the Operator a complex dtype"
                )
            product = backend.cast(product, self.dtype)
        return backend.reshape(product, flat)
