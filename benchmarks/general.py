"""Products with a regulariser and with bounds, beside solvers that are told λ. Nothing is timed."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator

from lstr_xp import Operator, Solver, solve

from .workloads import tomography

TOLERANCES = 1e-4, 1e-6, None


def _noisy(exact, level):
    noise = np.random.default_rng(1).standard_normal(len(exact))
    size = level * np.linalg.norm(exact)
    return exact + noise * (size / np.linalg.norm(noise)), size


def scan(size, angles, level=0.01):
    """A, b and the noise's norm, for CT of the Shepp-Logan phantom."""
    from skimage import data, transform

    A = tomography(size, angles).matrix
    return A, *_noisy(A @ transform.resize(data.shepp_logan_phantom(), (size, size)).ravel(), level)


def blur(size, width, level=0.01):
    """The same for a photograph under a Gaussian blur."""
    from skimage import data, transform

    side = np.exp(-((np.subtract.outer(np.arange(size), np.arange(size)) / width) ** 2) / 2)

    def apply(v):
        return (side @ v.reshape(size, size) @ side).ravel()

    A = LinearOperator((size * size,) * 2, apply, apply, dtype=float)
    return A, *_noisy(apply(transform.resize(data.camera(), (size, size))), level)


def gradient(size):
    """The differences of an image along both axes."""
    same = sp.eye_array(size, format="csr")
    step = same[1:] - same[:-1]
    return sp.vstack([sp.kron(step, same), sp.kron(same, step)], format="csr")


def stacked_products(A, b, L, multiplier, rtol):
    """Those of one plain solve on [A; √λ L]."""
    m, L = len(b), multiplier**0.5 * L
    K = Operator(lambda v: np.r_[A @ v, L @ v], lambda u: A.T @ u[:m] + L.T @ u[m:])
    return solve(K, np.r_[b, np.zeros(L.shape[0])], np.inf, rtol=rtol).products


def l_bfgs_b_products(A, b, L, multiplier, tolerances):
    """Those up to the first x ≥ 0 whose projected gradient meets each of our tolerances."""
    L, slopes = sp.eye_array(A.shape[1]) if L is None else L, []

    def objective(x):
        r, image = A @ x - b, L @ x
        g = A.T @ r + multiplier * (L.T @ image)
        slopes.append(np.linalg.norm(np.where(x > 0, g, np.minimum(g, 0))))
        return (r @ r + multiplier * image @ image) / 2, g

    start, endless = np.zeros(A.shape[1]), {"ftol": 0, "gtol": 0}
    minimize(objective, start, method="L-BFGS-B", jac=True, bounds=Bounds(0), options=endless)
    met = [np.flatnonzero(np.array(slopes) <= tolerance * slopes[0]) for tolerance in tolerances]
    return [2 * (int(steps[0]) + 1) if len(steps) else np.nan for steps in met]


def _rows(A, b, noise, L):
    smooth, plain = Solver(A, b, regularizer=L).discrepancy(noise), Solver(A, b).discrepancy(noise)
    stacked = [stacked_products(A, b, L, smooth.multiplier, rtol) for rtol in TOLERANCES]
    for method, value in [("solve", smooth.x_norm), ("discrepancy", noise)]:
        solvers = (Solver(A, b, regularizer=L, rtol=rtol) for rtol in TOLERANCES)
        yield f"L, `{method}`", [getattr(s, method)(value).products for s in solvers], stacked
    for name, penalty, lam in [("x ≥ 0", None, plain.multiplier), ("Both", L, smooth.multiplier)]:
        peer = l_bfgs_b_products(A, b, penalty, lam, [rtol or 1.5e-8 for rtol in TOLERANCES])
        solvers = (Solver(A, b, regularizer=penalty, bounds=(0, None), rtol=t) for t in TOLERANCES)
        yield f"{name}, `tikhonov`", [solver.tikhonov(lam).products for solver in solvers], peer


def main():
    problems = {
        "CT, 96 × 96, 90 views, 2% noise": (scan(96, 90, 0.02), 96),
        "CT, 128 × 128, 30 views, 0.5% noise": (scan(128, 30, 0.005), 128),
        "Blur, 128 × 128, 1% noise": (blur(128, 2.0), 128),
    }
    print("| Problem | Call | `rtol=1e-4` | `rtol=1e-6` | Default |\n|---|---|---:|---:|---:|")
    for name, (problem, size) in problems.items():
        for i, (call, ours, peers) in enumerate(_rows(*problem, gradient(size))):
            cells = (f"{a} ({a / peer:.2f})" for a, peer in zip(ours, peers, strict=True))
            print(f"| {'' if i else name} | {call} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
