"""A stand-in for CuPy on NumPy and SciPy, with the habits of CuPy 13 and 14 that a solve must mind.

It shows that the CuPy backend's own logic is right, and nothing about CUDA. Like CuPy it

- mixes with no NumPy array, and gives 0-d arrays for scalars;
- creates arrays on the current device, and refuses to compute with those of another;
- copies or casts a matrix in a product, unless it is contiguous and has the result's dtype;
- forms x ⊙ y for `x @ y`, and copies real data in `conj`;
- sorts a sparse matrix in place at its first product.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import array_api_compat
import numpy as np
import scipy.sparse

events = Counter()  # "reads", "operations", "matrix copies", and ("new", size) for each allocation
_current = [0]


@dataclass
class Device:
    id: int

    def __init__(self, device=None):
        self.id = _current[-1] if device is None else getattr(device, "id", device)

    def __enter__(self):
        _current.append(self.id)

    def __exit__(self, *error):
        _current.pop()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, device):
        self.host, self.device = host, device

    def __getattr__(self, name):
        if name in ("shape", "ndim", "size", "dtype", "flags"):
            return getattr(self.host, name)
        if name == "T":
            return ndarray(self.host.T, self.device)
        if name in ("astype", "copy", "view", "reshape", "sum", "min", "max", "any"):
            return partial(_run, getattr(np.ndarray, name), self)
        raise AttributeError(name)

    def __getitem__(self, key):
        return ndarray(np.asarray(self.host[key]), self.device)

    def __len__(self):
        return len(self.host)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array does not turn into a NumPy array by itself")

    def get(self):
        events["reads"] += 1
        return self.host.copy()

    def dot(self, other, out=None):
        return _matmul(self, other, out)

    __matmul__ = dot


def _add_methods():
    arithmetic = [side + op for op in ("add", "sub", "mul", "truediv") for side in ("", "r", "i")]
    for name in (f"__{op}__" for op in [*arithmetic, "neg", "lt", "gt", "setitem"]):
        setattr(ndarray, name, _lifted(getattr(np.ndarray, name)))
    for name in ("__float__", "__int__", "__bool__", "item", "tolist"):
        setattr(ndarray, name, lambda self, name=name: getattr(self.get(), name)())


def _lifted(function):
    return lambda *args, **kwargs: _run(function, *args, **kwargs)


def _unwrap(given, value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array cannot be an operand")
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"an array is on {value.device}, but {Device()} is current")
        given.append(value)
        return value.host
    if type(value) in (list, tuple):
        return type(value)(_unwrap(given, part) for part in value)
    return value


def _run(function, *args, **kwargs):
    given = []
    kwargs = {name: _unwrap(given, value) for name, value in kwargs.items()}
    result = function(*_unwrap(given, args), **kwargs)
    events["operations"] += function not in (np.ndarray.view, np.ndarray.reshape)
    if not isinstance(result, np.ndarray | np.generic):
        return result
    if not any(np.may_share_memory(result, array.host) for array in given):
        events["new", result.size] += 1
    same = [array for array in given if array.host is result]
    return same[0] if same else ndarray(np.asarray(result), Device())


def _matmul(a, b, out=None):
    if a.ndim == b.ndim == 1:
        events["new", a.size] += 1
    for x in (a, b):
        direct = x.flags.c_contiguous or (x.flags.f_contiguous and x.ndim == 2)
        if x.ndim > 1 and (not direct or x.dtype != np.result_type(a.dtype, b.dtype)):
            events["matrix copies"] += 1
    return _run(np.matmul, a, b, out=out)


def _array(value, dtype=None, copy=True):
    if isinstance(value, ndarray):
        return _run(np.array, value, dtype, copy=copy)
    return _run(lambda: np.array(value, dtype))


class Sparse:
    """Any of the four formats."""

    def __init__(self, host):
        self.host, self.device = host, Device()

    def __getattr__(self, name):
        value = getattr(self.host, name)
        if name in ("shape", "dtype", "nnz", "format", "has_canonical_format", "sum_duplicates"):
            return value
        if name in ("data", "indices", "indptr", "row", "col"):
            return ndarray(value, self.device)
        if name == "T":
            return Sparse(value)
        if name in ("astype", "copy", "conj", "tocsr"):
            return partial(self._converted, value)
        raise AttributeError(name)

    def dot(self, x):
        self.host.sum_duplicates()
        events["matrix copies"] += self.dtype != np.result_type(self.dtype, x.dtype)
        return _run(self.host.__matmul__, x)

    def _converted(self, method, *args):
        assert self.device == Device()
        if (host := method(*args)) is self.host:
            return self
        events["matrix copies"] += 1
        return Sparse(host)


class LinearOperator:
    def __init__(self, shape, matvec, rmatvec=None, dtype=None):
        self.shape, self.matvec, self._rmatvec = shape, matvec, rmatvec
        self.dtype = np.dtype(dtype or matvec(_run(np.zeros, shape[1])).dtype)

    def rmatvec(self, y):
        if not self._rmatvec:
            raise NotImplementedError
        return self._rmatvec(y)


def _module(name, like=None, **members):
    module = ModuleType(name)
    for key in getattr(like, "__all__", ()):
        value = getattr(like, key)
        if not key.startswith("_") and not isinstance(value, ModuleType):
            plain = isinstance(value, type) or not callable(value)
            setattr(module, key, value if plain else _lifted(value))
    vars(module).update(members, __path__=[], __all__=[*vars(module), *members][5:])
    return module


def _modules():
    device = _module("cupy.cuda.device", Device=Device)
    cuda = _module("cupy.cuda", Device=Device, device=device)
    linalg, fft = _module("cupy.linalg", np.linalg), _module("cupy.fft", np.fft)
    arrays = {"ndarray": ndarray, "array": _array, "asarray": partial(_array, copy=None)}
    cupy = _module("cupy", np, cuda=cuda, linalg=linalg, fft=fft, asnumpy=ndarray.get, **arrays)
    formats = {
        name: lambda host, name=name: Sparse(getattr(scipy.sparse, name)(host, copy=True))
        for name in ("csr_matrix", "csc_matrix", "coo_matrix", "dia_matrix")
    }
    sparse = _module("cupyx.scipy.sparse", issparse=lambda x: isinstance(x, Sparse), **formats)
    operators = _module("cupyx.scipy.sparse.linalg", LinearOperator=LinearOperator)
    return [cupy, cuda, device, linalg, fft, sparse, operators]


@contextmanager
def installed():
    """Put the mock in CuPy's place, below the real array-api-compat."""
    names = ("cupy", "array_api_compat.cupy")
    real = {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith(names)}
    sys.modules.update({module.__name__: module for module in _MODULES})
    try:
        yield
    finally:
        for name in [name for name in sys.modules if name.startswith(names)]:
            del sys.modules[name]
        vars(array_api_compat).pop("cupy", None)
        sys.modules.update(real)


_add_methods()
Sparse.__module__, _MODULES = "cupyx.scipy.sparse", _modules()
