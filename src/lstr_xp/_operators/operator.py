"""Matrix-free A: the public `Operator`, and its products as maps on flat vectors."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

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
        a real b. By default the first product shows it. With a complex dtype, `rmatvec` always
        gets complex arrays.

    Notes
    -----
    A product may return its argument, a view, or a buffer that it reuses. It must not write to its
    argument, nor keep it: the solver reuses that memory.

    A need only be linear over the reals, with Re uᴴ(Ax) = Re (Aᴴu)ᴴx. x is real if `rmatvec`
    returns a real array, and the data are real if b and the results of `matvec` are.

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


class ComplexLinear(Operator):
    """An operator with A(iv) = iAv for certain. Gram-Schmidt may then use complex coefficients."""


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
