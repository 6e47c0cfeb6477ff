"""The problems on a device, beside the CPU and CuPy's `lsmr`."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from . import peers
from .measure import RTOL, check, duration, race, table
from .workloads import WORKLOADS, long_vectors


class Cupy:
    rtol = RTOL

    def __init__(self):
        import cupy
        import cupyx.scipy.sparse.linalg

        self.xp, self.sparse = cupy, cupyx.scipy.sparse

    def place(self, array):
        return self.sparse.csr_matrix(array) if sp.issparse(array) else self.xp.asarray(array)

    def fetch(self, x):
        return self.xp.asnumpy(x)


class Torch:
    def __init__(self, name):
        import torch

        self.xp, self.device = torch, torch.device(name)
        single = self.device.type == "mps"
        self.dtype, self.rtol = (np.float32, 1e-6) if single else (np.float64, RTOL)

    def place(self, array):
        tensor = peers.as_torch(array.astype(self.dtype))
        if self.device.type == "mps" and sp.issparse(array):
            tensor = tensor.to_sparse_coo()
        return tensor.to(self.device)

    def fetch(self, x):
        return x.cpu().numpy()


def moved(problem, device):
    """A and b on the device."""
    if problem.matrix is None:
        there = long_vectors(problem.n, device.place, device.xp)
        return there.A, there.b
    return device.place(problem.matrix), device.place(problem.b)


def ours(problem, device):
    solve = peers.ours(*moved(problem, device), problem.radius, rtol=device.rtol)

    def run():
        x, products = solve()
        return device.fetch(x), products  # waits for the device

    return run


def cupy_lsmr(problem):
    """Told λ. With LSQR's iterations, its gradient is at most LSQR's."""
    device, (damp, steps) = Cupy(), peers.told_the_answer(problem)
    (A, b), linalg = moved(problem, device), device.sparse.linalg
    if problem.matrix is None:
        A = linalg.LinearOperator((len(b), problem.n), A.matvec, rmatvec=A.rmatvec, dtype=b.dtype)

    def run():
        x, _, done, *_ = linalg.lsmr(A, b, damp=damp, atol=0, btol=0, conlim=0, maxiter=steps)
        return device.fetch(x), 2 * done + 1

    return run


def run(arguments):
    device = Cupy() if arguments.device == "cupy" else Torch(arguments.device)
    mine, rows = f"lstr-xp on {arguments.device}", []
    for name in arguments.problems:
        problem = WORKLOADS[name]()
        contenders = {mine: ours(problem, device)}
        if arguments.device.startswith(("cupy", "cuda")) and find_spec("cupy"):
            contenders["CuPy's lsmr told λ"] = cupy_lsmr(problem)
        contenders["lstr-xp on NumPy"] = peers.ours(
            problem.A, problem.b, problem.radius, rtol=device.rtol
        )
        times, values = race(contenders, arguments.rounds)
        for solver, (x, products) in values.items():
            check(solver, problem, x, device.rtol)
            ratio = times[solver] / times[mine]
            rows.append([name, solver, duration(times[solver]), f"{ratio:.2f}", products])
    table(f"On {arguments.device}", ("problem", "solver", "time", "ratio", "products"), rows)
