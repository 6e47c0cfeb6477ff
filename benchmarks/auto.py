"""The error of `Solver.auto` over the least of any multiplier, and its products over `tikhonov`'s.

The rule was tuned on the classic equations too, but on other sizes, pictures, geometries and seeds.
"""

import warnings
from functools import partial

import numpy as np
from numpy import exp, pi, sin, sqrt
from scipy import linalg, optimize, sparse

import lstr_xp

from . import ill_posed as p
from .measure import table

LEVELS = 1e-3, 1e-2, 5e-2
FIRST_SEED = 30_000
CLASSICS = p.shaw, p.phillips, p.gravity, p.heat, p.baart, p.foxgood, p.deriv2, p.i_laplace
HEADER = "Problems", "Runs", "Median", "90%", "Worst", "Products: median", "Worst"


def classics():
    return [make(n) for make in (*CLASSICS, p.wing, p.spikes) for n in (72, 220)]


def variants(n=130):
    return [
        p.abel(n, lambda t: sin(pi * t) ** 2),
        p.integration(n, lambda t: exp(-40 * (t - 0.4) ** 2)),
        p.deriv2(n, exp),
        p.heat(n, kappa=2.0),
        p.gravity(n, depth=0.5),
        p.shaw(n, lambda t: 1.0 * (abs(t) < 0.5)),
        p.i_laplace(n, lambda t: t * exp(-t)),
    ]


def blurs(*spreads):
    names = "rocket", "text", "retina", "coffee"
    return [p.blur(p.picture(name, 90), spread) for name in names for spread in spreads]


def squares():
    rng, sizes = np.random.default_rng(FIRST_SEED - 1), np.repeat([12, 25, 60], 10)
    return [p.dense(rng.standard_normal((n, n)), rng.standard_normal(n)) for n in sizes]


def scans(size=24):
    geometries = (14, 180, np.inf), (42, 180, np.inf), (22, 135, np.inf), (32, 360, 7.0)
    images = p.picture("rocket", size), p.picture("retina", size)
    return [p.tomography(image, *geometry) for image in images for geometry in geometries]


def small_pictures(size=17):
    t = np.arange(size)
    spread = exp(-(np.subtract.outer(t, t) ** 2) / 3.5)
    images = p.picture("text", size), np.maximum(p.picture("coffee", size) - 0.4, 0)
    maps = np.kron(spread, spread), p.projector(size, 13)
    return [p.dense(A, image)._replace(x=image) for A in maps for image in images]


def signals():
    return [make(66) for make in CLASSICS]


def noisy():
    t, images = p.midpoints(180), (p.picture(name, 20) for name in ("rocket", "clock"))
    truths = *images, sin(9 * t) * t, abs(t - 0.3) + (t > 0.7)
    return [p.dense(np.eye(x.size), x)._replace(x=x) for x in truths]


def gradient(shape):
    D, eye = np.diff(np.eye(shape[0]), axis=0), np.eye(shape[0])
    return D if len(shape) == 1 else np.vstack([np.kron(D, eye), np.kron(eye, D)])


def least_error(case, L, positive, b, near):
    """By dense solves, for multipliers within a factor of 1000 or more of one that is `near`."""
    gram, penalty, pulled = case.A.T @ case.A, L.T @ L, b @ case.A

    def error(exponent):
        R = linalg.cholesky(gram + (near * 10**exponent + 1e-13 * gram.max()) * penalty)
        c = linalg.solve_triangular(R, pulled, trans="T")
        x = optimize.nnls(R, c, maxiter=10**5)[0] if positive else linalg.solve_triangular(R, c)
        return np.linalg.norm(x - case.x.ravel())

    room = np.log10(1e8 * gram.max() / near)  # beyond it the factor loses AᵀA
    best = min(np.arange(-3, min(3.1, room)) if positive else np.arange(-6, room), key=error)
    return min(error(best + step) for step in np.linspace(-0.6, 0.6, 7))


def run(case, level, seed, smooth=False, positive=False):
    b, options, least = case.data(level, seed), {}, None
    L = gradient(case.x.shape) if smooth else np.eye(case.x.size * positive)
    if smooth or positive:
        options = {"regularizer": sparse.csr_array(L) if smooth else None}
        options["bounds"] = (0, None) if positive else None
        least = partial(least_error, case, L, positive, b)
    result = lstr_xp.Solver(case.A, b, **options).auto()
    told = lstr_xp.Solver(case.A, b, **options).tikhonov(result.multiplier)
    assert result.success, result.message
    best = least(result.multiplier) if least else case.least_error(b)
    error = sqrt(np.sum((result.x.ravel() - case.x.ravel()) ** 2))
    return max(error / best, 1.0), result.products / told.products


def measure(cases, repeats=1, **form):
    runs = [(case, level) for case in cases for level in LEVELS for _ in range(repeats)]
    return [run(*one, FIRST_SEED + i, **form) for i, one in enumerate(runs)]


def row(name, figures):
    errors, products = np.transpose(figures)
    numbers = *np.quantile(errors, [0.5, 0.9, 1]), np.median(products), products.max()
    return name, len(figures), *(f"{number:.2f}" for number in numbers)


def main():
    warnings.simplefilter("ignore", lstr_xp.AccuracyWarning)
    plain = {
        "Ten classic integral equations": measure(classics(), 5),
        "Seven other 1-D problems": measure(variants(), 5),
        "Blurred photographs": measure(
            blurs(p.gaussian(0.9), p.gaussian(2.2), p.disc(3), p.moffat(3))
        ),
        "Motion blur": measure(blurs(p.motion(4), p.motion(11), p.motion(17), p.streak(12, 0.9))),
        "Tomography": measure(scans()),
    }
    plain["All of these"] = [one for figures in plain.values() for one in figures]
    plain["Random square matrices"] = measure(squares())
    table("The penalty ‖x‖²", HEADER, [row(*item) for item in plain.items()])
    forms = {
        "gradient": {"smooth": True},
        "x ≥ 0": {"positive": True},
        "both": {"smooth": True, "positive": True},
    }
    kinds = {"1-D": signals(), "Blur and tomography": small_pictures()}
    rows = [
        row(f"{kind}, {name}", measure(cases, **form))
        for kind, cases in kinds.items()
        for name, form in forms.items()
    ]
    rows.append(row("Denoising, gradient", measure(noisy(), smooth=True)))
    table("A regulariser, and bounds", HEADER, rows)


if __name__ == "__main__":
    main()
