"""Conversion of the caller's host data to NumPy arrays and SciPy sparse matrices.

Lists, data frames, arrays of objects and PyData's sparse arrays are all accepted. Extended
precision is rounded to double precision, after a check that the values are within its range.
"""

from numbers import Real
from typing import Any

import array_api_compat as compat
import numpy as np

from .._typing import Array
from .runtime import if_imported

# The double-precision dtype for `longdouble` and `clongdouble`, by NumPy's character code.
_DOUBLE_FOR_EXTENDED = {"g": np.float64, "G": np.complex128}


def is_sparse(matrix: Any) -> bool:
    """Whether this is a sparse array of SciPy or PyData. The test imports neither library."""
    return _is_scipy_sparse(matrix) or bool(compat.is_pydata_sparse_array(matrix))


def as_sparse(matrix: Any) -> Any:
    """A sparse A as a SciPy matrix of at most double precision."""
    if len(matrix.shape) != 2:
        return matrix  # The check of shapes refuses it later, as it does a dense array.
    if not _is_scipy_sparse(matrix):
        matrix = _from_pydata(matrix)
    if matrix.dtype.char not in _DOUBLE_FOR_EXTENDED:
        return matrix
    if matrix.format not in ("csr", "csc", "coo", "bsr"):
        matrix = matrix.tocsr()  # Only in those formats is `data` just the array of the entries.
    _check_double_range("A", matrix.data)
    return matrix.astype(_DOUBLE_FOR_EXTENDED[matrix.dtype.char])


def as_numpy(name: str, value: Any) -> Array:
    """A list, matrix, memory map or data frame as a plain array of at most double precision."""
    if type(value) is not np.ndarray:
        if _is_scipy_sparse(value):
            raise TypeError(f"{name} is a sparse {type(value).__name__}; use {name}.toarray()")
        if hasattr(value, "mask") and isinstance(value, np.ndarray) and np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill them, or drop their rows")
        if compat.is_pydata_sparse_array(value):
            value = value.todense()
    try:
        array = np.asarray(value)
        if array.dtype.hasobject:
            array = _from_objects(array)
    except OverflowError as error:
        raise ValueError(f"{name} is outside the range of double precision: {error}") from error
    except (TypeError, ValueError) as error:
        kind = type(value).__name__
        raise TypeError(f"{name} must be an array of numbers, got a {kind}: {error}") from error
    if array.dtype.char not in _DOUBLE_FOR_EXTENDED:
        return array
    _check_double_range(name, array)
    with np.errstate(under="ignore"):
        return array.astype(_DOUBLE_FOR_EXTENDED[array.dtype.char])


def _is_scipy_sparse(matrix: Any) -> bool:
    sparse = if_imported("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))


def _from_pydata(matrix: Any) -> Any:
    if matrix.fill_value != 0:
        raise ValueError(
            f"A is sparse with the fill value {matrix.fill_value}, not 0; use A.todense(), or an "
            "Operator"
        )
    if matrix.dtype == np.float16:  # SciPy's sparse matrices have no half precision.
        matrix = matrix.astype(np.float32)
    if not hasattr(matrix, "to_scipy_sparse"):
        matrix = matrix.to_coo()
    return matrix.to_scipy_sparse()


def _from_objects(array: Array) -> Array:
    """An array of Python objects as a real or complex array.

    The entries are inspected first, because a cast to float would not fail on NumPy's complex
    scalars: it would drop their imaginary parts.
    """
    if not array.ndim and not np.isscalar(array.item()):
        raise TypeError("it is not an array")
    types = set(map(type, array.flat))
    has_only_real_types = all(issubclass(entry_type, Real) for entry_type in types)
    is_real = has_only_real_types or not any(map(np.iscomplexobj, array.flat))
    if types & {np.longdouble, np.clongdouble}:
        return array.astype(np.longdouble if is_real else np.clongdouble)
    return array.astype(float if is_real else complex)


def _check_double_range(name: str, values: Array) -> None:
    """Raise if the largest finite entry is outside the normal range of double precision.

    Smaller entries may underflow, since they are negligible beside an entry that is in range.
    """
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    peak = max(np.max(abs(part), initial=0, where=np.isfinite(part)) for part in parts)
    limits = np.finfo(np.float64)
    if peak > limits.max or 0 < peak < limits.tiny:
        raise ValueError(
            f"{name} has dtype {values.dtype} and reaches {np.format_float_scientific(peak, 2)}, "
            "which is outside the range of double precision, where the work is done; change its "
            "units"
        )
