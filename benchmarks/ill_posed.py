"""Ill-posed problems with known solutions, and their singular values for an oracle.

The integral equations are the classics of Hansen's Regularization Tools, by the midpoint rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

import lstr_xp


class Case(NamedTuple):
    A: Any
    x: np.ndarray
    exact: np.ndarray  # Ax
    sigma: np.ndarray
    left: Callable  # b ↦ Uᴴb
    right: np.ndarray  # Vᴴx

    def data(self, level, seed):
        """Ax with white noise of this relative norm."""
        noise = np.random.default_rng(seed).standard_normal(self.exact.shape)
        return self.exact + level * np.linalg.norm(self.exact) / np.linalg.norm(noise) * noise

    def errors(self, b, multipliers):
        """‖x(λ) − x‖ for each λ."""
        pulled, squares = self.sigma * self.left(b), self.sigma**2
        hidden = max(np.sum(self.x**2) - np.sum(abs(self.right) ** 2), 0.0)
        gaps = (np.linalg.norm(pulled / (squares + lam) - self.right) for lam in multipliers)
        return np.hypot(list(gaps), sqrt(hidden))

    def least_error(self, b):
        return self.errors(b, self.sigma.max() ** 2 * np.logspace(-14, 2, 321)).min()


def dense(A, x):
    U, sigma, Vt = np.linalg.svd(A, full_matrices=False)
    return Case(A, x.ravel(), A @ x.ravel(), sigma, lambda b: b @ U, Vt @ x.ravel())


def midpoints(n, low=0.0, high=1.0):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def equation(kernel, solution, n, t=(0.0, 1.0), s=None):
    """∫ kernel(s, t) solution(t) dt, at n points of each interval."""
    points = midpoints(n, *t)
    A = kernel(midpoints(n, *(s or t))[:, None], points) * (t[1] - t[0]) / n
    return dense(A, solution(points))


def shaw(n, f=lambda t: 2 * exp(-6 * (t - 0.8) ** 2) + exp(-2 * (t + 0.5) ** 2)):
    def kernel(s, t):
        return ((cos(s) + cos(t)) * np.sinc(sin(s) + sin(t))) ** 2

    return equation(kernel, f, n, (-pi / 2, pi / 2))


def phillips(n):
    def bump(t):
        return (1 + cos(pi * t / 3)) * (abs(t) < 3)

    return equation(lambda s, t: bump(s - t), bump, n, (-6, 6))


def gravity(n, depth=0.25, f=lambda t: sin(pi * t) + sin(2 * pi * t) / 2):
    return equation(lambda s, t: depth / (depth**2 + (s - t) ** 2) ** 1.5, f, n)


def heat(n, kappa=1.0):
    def kernel(s, t):
        lag = np.maximum(s - t + 0.5 / n, 1e-9)
        return lag**-1.5 * exp(-1 / (4 * kappa**2 * lag)) / (2 * kappa * sqrt(pi))

    def pulse(t):
        t = 20 * t
        shapes = [0.75 * t**2 / 4, 0.75 + (t - 2) * (3 - t), 0.75 * exp(-2 * (t - 3))]
        return np.select([t < 2, t < 3, t < 10], shapes)

    return equation(kernel, pulse, n)


def baart(n):
    return equation(lambda s, t: exp(s * cos(t)), sin, n, (0, pi), (0, pi / 2))


def foxgood(n):
    return equation(np.hypot, lambda t: t, n)


def deriv2(n, f=lambda t: t):
    return equation(lambda s, t: np.minimum(s, t) * (np.maximum(s, t) - 1), f, n)


def i_laplace(n, f=lambda t: exp(-t / 2)):
    return equation(lambda s, t: exp(-s * t), f, n, (0, 20), (0, 10))


def wing(n):
    return equation(lambda s, t: t * exp(-s * t * t), lambda t: 1.0 * (abs(t - 0.5) < 1 / 6), n)


def spikes(n):
    """A step and a train of pulses, seen through the heat kernel."""
    t = midpoints(n, 0, 5)
    x = 1.0 * (t > 0.5)
    x[n // 10 :: n // 5][:5] += [24, 8, 4, 3, 2]
    return dense(t[:, None] / sqrt(4 * pi * t**3) * exp(-(t[:, None] ** 2) / (4 * t)), x)


def abel(n, f):
    """Half an integration, with the singular kernel integrated over each cell."""
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    return dense(
        (sqrt(np.maximum(lag + 1, 0)) - sqrt(np.maximum(lag, 0))) / sqrt(n), f(midpoints(n))
    )


def integration(n, f):
    return dense(np.tri(n) / n, f(midpoints(n)))


def picture(name, size):
    """A photograph that comes with scikit-image, or its phantom, in grey."""
    from skimage import color, data, transform

    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image
    return transform.resize(image, (size, size), anti_aliasing=True)


def blur(image, spread):
    """Periodic convolution with `spread`(rows, columns), which the FFT diagonalises."""
    offsets = np.fft.fftfreq(len(image), 1 / len(image))
    kernel = 1.0 * spread(offsets[:, None], offsets)
    gain = np.fft.fft2(kernel / kernel.sum())
    half = gain[:, : len(image) // 2 + 1]

    def filtered(by):
        return lambda x: np.fft.irfft2(by * np.fft.rfft2(x), image.shape)

    def left(b):
        return (np.fft.fft2(b, norm="ortho") * exp(-1j * np.angle(gain))).ravel()

    A = lstr_xp.Operator(filtered(half), filtered(half.conj()))
    right = np.fft.fft2(image, norm="ortho").ravel()
    return Case(A, image, filtered(half)(image), abs(gain).ravel(), left, right)


def gaussian(width):
    return lambda i, j: exp(-(i * i + j * j) / (2 * width**2))


def disc(radius):
    return lambda i, j: i * i + j * j <= radius**2


def motion(length):
    return lambda i, j: (i == 0) & (j >= 0) & (j < length)


def streak(length, angle):
    return lambda i, j: (abs(i * cos(angle) - j * sin(angle)) < 0.55) & disc(length / 2)(i, j)


def moffat(width):
    return lambda i, j: (1 + (i * i + j * j) / width**2) ** -2.5


def projector(size, views, arc=180.0, source=np.inf):
    """Each pixel is shared between two detector cells. A `source` at so many widths makes a fan."""
    cells, centres = round(1.6 * size), np.arange(size) - (size - 1) / 2
    across, down = (grid.ravel() for grid in np.meshgrid(centres, centres))
    A, pixels = np.zeros((views, cells, size * size)), np.arange(size * size)
    for view, angle in zip(A, np.radians(midpoints(views, 0, arc)), strict=True):
        depth = down * cos(angle) - across * sin(angle)
        place = (across * cos(angle) + down * sin(angle)) / (1 + depth / (source * size))
        cell, share = np.divmod(place + (cells - 1) / 2, 1)
        view[cell.astype(int), pixels], view[cell.astype(int) + 1, pixels] = 1 - share, share
    return A.reshape(-1, size * size)


def tomography(image, views, arc=180.0, source=np.inf):
    return dense(projector(len(image), views, arc, source), image)
