"""What callers hold on the host, as NumPy arrays and SciPy matrices of at most double precision."""

from numbers import Real
from typing import Any

import array_api_compat as compat
import numpy as np

from .._typing import Array
from .runtime import if_imported

_DOUBLE = {"g": np.float64, "G": np.complex128}  # for `longdouble` and `clongdouble`


def is_host_value(value: Any) -> bool:
    """Whether NumPy is the library for it: it belongs to no other that can do the work."""
    if isinstance(value, np.ndarray | np.generic):
        return True
    return not compat.is_array_api_obj(value) or compat.is_pydata_sparse_array(value)


def is_sparse(matrix: Any) -> bool:
    """Whether it is SciPy's or PyData's. Neither is imported for the sake of this question."""
    return _is_scipy(matrix) or bool(compat.is_pydata_sparse_array(matrix))


def as_sparse(matrix: Any) -> Any:
    """A sparse A as SciPy's."""
    if len(matrix.shape) != 2:
        return matrix  # its shape is refused with those of dense arrays
    if not _is_scipy(matrix):
        matrix = _from_pydata(matrix)
    if matrix.dtype.char not in _DOUBLE:
        return matrix
    stored = matrix if matrix.format in ("csr", "csc", "coo", "bsr") else matrix.tocsr()
    _check_range("A", stored.data)
    return stored.astype(_DOUBLE[matrix.dtype.char])


def as_numpy(name: str, value: Any) -> Array:
    """Lists, matrices, memory maps and data frames as a plain array."""
    if type(value) is not np.ndarray:
        if _is_scipy(value):
            raise TypeError(f"{name} is a sparse {type(value).__name__}; use {name}.toarray()")
        if hasattr(value, "mask") and isinstance(value, np.ndarray) and np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill them, or drop their rows")
        if compat.is_pydata_sparse_array(value):
            value = value.todense()
    try:
        array = np.asarray(value)
        array = _from_objects(array) if array.dtype.hasobject else array
    except OverflowError as error:
        raise ValueError(f"{name} is outside the range of double precision: {error}") from error
    except (TypeError, ValueError) as error:
        kind = type(value).__name__
        raise TypeError(f"{name} must be an array of numbers, got a {kind}: {error}") from error
    if array.dtype.char not in _DOUBLE:
        return array
    _check_range(name, array)
    with np.errstate(under="ignore"):
        return array.astype(_DOUBLE[array.dtype.char])


def _is_scipy(matrix: Any) -> bool:
    sparse = if_imported("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))


def _from_pydata(matrix: Any) -> Any:
    if matrix.fill_value != 0:
        raise ValueError(
            f"A is sparse with the fill value {matrix.fill_value}, not 0; use A.todense(), or an "
            "Operator"
        )
    if matrix.dtype == np.float16:  # SciPy has none
        matrix = matrix.astype(np.float32)
    return (matrix if hasattr(matrix, "to_scipy_sparse") else matrix.to_coo()).to_scipy_sparse()


def _from_objects(array: Array) -> Array:
    """A cast to float would drop the imaginary part of NumPy's scalars."""
    if not array.ndim and not np.isscalar(array.item()):
        raise TypeError("it is not an array")
    kinds = set(map(type, array.flat))
    real = all(issubclass(k, Real) for k in kinds) or not any(map(np.iscomplexobj, array.flat))
    if kinds & {np.longdouble, np.clongdouble}:
        return array.astype(np.longdouble if real else np.clongdouble)
    return array.astype(float if real else complex)


def _check_range(name: str, values: Array) -> None:
    """Only the largest entry counts: beside one that is in range, the others may underflow."""
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    peak = max(np.max(abs(part), initial=0, where=np.isfinite(part)) for part in parts)
    limits = np.finfo(np.float64)
    if peak > limits.max or 0 < peak < limits.tiny:
        raise ValueError(
            f"{name} has dtype {values.dtype} and reaches {np.format_float_scientific(peak, 2)}, "
            "which is outside the range of double precision, where the work is done; change its "
            "units"
        )
