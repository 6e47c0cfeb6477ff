"""The public `Operator`, and the tests that tell a matrix-free A from a matrix.

The code ahead of `Operator` lets a user's dataclass extend it freely, although `rmatvec` is
optional. A dataclass inherits its base's fields with their order and their defaults. If `rmatvec`
had a default, no subclass could add a field without one. If `x_shape` were a field, it would
overwrite a subclass's attribute of that name, or move a subclass's field of that name ahead of the
other fields.

So subclasses inherit only `matvec`, `rmatvec` and `dtype`, and `rmatvec` has no default. The call
``Subclass(matvec, x_shape=...)`` is added to a dataclass when its first instance is made, because
Python has no hook that runs after a class decorator.
"""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, Field, dataclass, field, fields
from functools import wraps
from numbers import Integral
from typing import Any, Self

from .._typing import Array

# The attribute in which `dataclass` stores the fields of a class.
DATACLASS_FIELDS = "__dataclass_fields__"


class NoneByDefault:
    """An attribute that is None on instances that lack it, and that the class itself lacks.

    `dataclass` would take a plain class attribute for the default of a field with the same name.
    """

    def __set_name__(self, owner: type[Any], name: str) -> None:
        self._owner = owner
        self._name = name

    def __get__(self, instance: Any, owner: type[Any]) -> Any:
        if instance is None:
            return getattr(super(self._owner, owner), self._name)
        return getattr(super(self._owner, instance), self._name, None)


class OptionalAdjoint:
    """The stateless base of `Operator`, which lets each dataclass below it take `x_shape`."""

    rmatvec: Any = NoneByDefault()
    x_shape: Any = NoneByDefault()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        for base in cls.__mro__:
            is_unmodified_dataclass = isinstance(vars(base).get(DATACLASS_FIELDS), dict)
            if is_unmodified_dataclass and issubclass(base, OptionalAdjoint):
                _allow_x_shape(base)
        new = super().__new__
        if new is object.__new__:  # It refuses arguments, which another base may need.
            return new(cls)
        return new(cls, *args, **kwargs)


@dataclass
class _XShapeField:
    """The source of a `Field` for `x_shape`."""

    x_shape: Any = field(default=None, kw_only=True)


class _FieldsWithXShape:
    """A descriptor for a dataclass's fields, which adds `x_shape` for an instance that has one.

    `dataclasses.replace` reads the fields from the instance, and so keeps its `x_shape`. The
    decorator of a subclass reads the fields from the class, and does not see `x_shape`.
    """

    def __init__(self, fields: dict[str, Field[Any]]) -> None:
        self._fields = fields

    def __get__(self, instance: Any, owner: type[Any]) -> dict[str, Field[Any]]:
        lacks_rmatvec = instance is not None and instance.rmatvec is None
        if lacks_rmatvec and "x_shape" in vars(instance) and "x_shape" not in self._fields:
            return self._fields | _XShapeField.__dataclass_fields__
        return self._fields


def _allow_x_shape(cls: type[Any]) -> None:
    """Let a dataclass take `x_shape` in place of `rmatvec`."""
    fields = getattr(cls, DATACLASS_FIELDS)
    if "__init__" in vars(cls):
        cls.__init__ = _with_optional_rmatvec(cls.__init__)
    # Replacing the dict of fields marks the class as modified, so that comes last.
    setattr(cls, DATACLASS_FIELDS, _FieldsWithXShape(fields))


def _with_optional_rmatvec(init: Callable[..., None]) -> Callable[..., None]:
    """A dataclass's `__init__`, wrapped if it requires `rmatvec` or does not take `x_shape`."""
    parameters = inspect.signature(init).parameters
    if "rmatvec" not in parameters:
        return init
    rmatvec = parameters["rmatvec"]
    is_required = rmatvec.default is rmatvec.empty
    takes_any_keyword = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    takes_x_shape = "x_shape" in parameters or takes_any_keyword
    if takes_x_shape and not is_required:
        return init
    position = list(parameters).index("rmatvec")

    @wraps(init)
    def extended(*args: Any, **kwargs: Any) -> None:
        if "x_shape" in kwargs and not takes_x_shape:
            object.__setattr__(args[0], "x_shape", kwargs.pop("x_shape"))
        if is_required and len(args) <= position:
            kwargs.setdefault("rmatvec", None)
        init(*args, **kwargs)

    return extended


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Operator(OptionalAdjoint):
    """A linear operator A, given by its products.

    Parameters
    ----------
    matvec : callable
        ``matvec(x)`` is Ax, shaped like b. Each of x and b is an array of any shape, or a tree:
        nested tuples, lists and dicts of arrays. A tuple or list of NumPy arrays of one shape and
        dtype is stacked into one array.
    rmatvec : callable, optional
        ``rmatvec(y)`` is Aᴴy, with the conjugate transpose. Its shape is that of x.
    dtype : dtype, optional
        The dtype of A. Give it if `rmatvec` refuses b's dtype, as a complex PyTorch matrix refuses
        a real b. By default the first product shows it. With a complex dtype, `rmatvec` always
        gets complex arrays.
    x_shape : shape, or a tree of shapes, optional
        In PyTorch and JAX, give it in place of `rmatvec`, which is then derived by automatic
        differentiation. x is complex if `dtype` is, or without one if b is.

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

    def __init__(
        self,
        matvec: Callable[[Array], Array],
        rmatvec: Callable[[Array], Array] | None = None,
        *,
        dtype: Any = None,
        x_shape: Any = None,
    ) -> None:
        if rmatvec is not None and x_shape is not None:
            raise TypeError("give either rmatvec, or x_shape to derive it, but not both")
        object.__setattr__(self, "matvec", matvec)
        object.__setattr__(self, "rmatvec", rmatvec)
        object.__setattr__(self, "dtype", dtype)
        if x_shape is not None or type(self) is Operator:  # A subclass may have its own x_shape.
            object.__setattr__(self, "x_shape", x_shape)
        self.__post_init__()

    def __post_init__(self) -> None:
        if not callable(self.matvec):
            raise TypeError(f"matvec must be callable, got {self.matvec!r}")
        if callable(self.rmatvec):
            return
        if self.rmatvec is not None or self.x_shape is None:
            hint = "; in PyTorch and JAX, x_shape derives it" if self.rmatvec is None else ""
            raise TypeError(f"rmatvec must be callable, got {self.rmatvec!r}{hint}")
        if not _is_tree_of_shapes(self.x_shape):
            raise TypeError(
                f"x_shape must be a shape of positive integers, or a tree of them, got "
                f"{self.x_shape!r}"
            )

    def __repr__(self) -> str:
        shown = (f"{field.name}={getattr(self, field.name)!r}" for field in fields(self))
        return f"{type(self).__qualname__}({', '.join(shown)})"


class ComplexLinear(Operator):
    """An operator with A(iv) = iAv for certain. Gram-Schmidt may then use complex coefficients."""


def is_shape(value: Any) -> bool:
    """Whether the value is a positive integer, or a tuple or list of positive integers."""
    lengths = value if isinstance(value, tuple | list) else [value]
    return all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in lengths)


def _is_tree_of_shapes(value: Any) -> bool:
    if is_shape(value):
        return True
    parts = [*value.values()] if isinstance(value, dict) else value
    return isinstance(parts, tuple | list) and bool(parts) and all(map(_is_tree_of_shapes, parts))


def is_matrix_free(A: Any) -> bool:
    """Whether A is known by its products. Having only one product is an error."""
    has_matvec = callable(getattr(A, "matvec", None))
    has_rmatvec = callable(getattr(A, "rmatvec", None))
    if has_matvec != has_rmatvec:
        missing = "rmatvec" if has_matvec else "matvec"
        raise TypeError(f"A ({type(A).__name__}) has no {missing}; LSTR needs both Ax and Aᴴy")
    if not has_matvec and callable(A):
        raise TypeError(f"A is a function, {A!r}; pass lstr_xp.Operator(matvec, rmatvec)")
    return has_matvec


def stands_for_matrix(A: Any) -> bool:
    """Whether a matrix-free A has a matrix's shape and takes flat vectors, as SciPy's does."""
    return not isinstance(A, Operator) and len(getattr(A, "shape", ())) == 2
