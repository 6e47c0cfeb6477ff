"""The large problems in other dtypes, layouts and libraries."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from . import peers
from .measure import RTOL, check, duration, race, table
from .workloads import LARGE, WORKLOADS, long_vectors

SINGLE = 1e-6  # the default tolerance in single precision


def forms(problem):
    """Each form as (A, b, rtol). All have the same solution."""
    A, b = problem.matrix, problem.b
    found = {"float64": (problem.A, b, RTOL)}
    if A is None:
        single = long_vectors(asarray=lambda array: array.astype(np.float32))
        found["float32"] = single.A, single.b, SINGLE
    else:
        found["float32"] = A.astype(np.float32), b.astype(np.float32), SINGLE
        found["complex128"] = A * (0.6 + 0.8j), b * (0.6 + 0.8j), RTOL
        other = {"CSC": A.tocsc()} if sp.issparse(A) else {"Fortran order": np.asfortranarray(A)}
        found |= {name: (matrix, b, RTOL) for name, matrix in other.items()}
    if find_spec("torch"):
        import torch

        tensor = long_vectors(asarray=torch.from_numpy, xp=torch).A if A is None else None
        found["PyTorch"] = tensor or peers.as_torch(A), torch.from_numpy(b), RTOL
    return found


def run(arguments):
    rows = []
    for name in (name for name in arguments.problems if name in LARGE):
        problem = WORKLOADS[name]()
        given = forms(problem)
        solves = {
            form: peers.ours(A, b, problem.radius, rtol=rtol)
            for form, (A, b, rtol) in given.items()
        }
        times, values = race(solves, arguments.rounds)
        for form, (x, products) in values.items():
            check(form, problem, x.numpy() if form == "PyTorch" else x, given[form][2])
            ratio = times[form] / times["float64"]
            rows.append([name, form, duration(times[form]), f"{ratio:.2f}", products])
    header = "problem", "form", "time", "ratio", "products"
    table("Forms: the ratio is to NumPy's float64", header, rows)
