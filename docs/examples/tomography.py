"""Reconstruct a CT slice from a noisy sinogram by the discrepancy principle, and plot the L-curve.

One `Solver` serves both, so the whole curve costs about as much as its hardest point.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from skimage import data, transform

import lstr_xp


def radon(size, angles):
    """Parallel beams. In each view, a pixel is shared between the two nearest detector bins."""
    x, y = (axis.ravel() - (size - 1) / 2 for axis in np.indices((size, size)))
    bins, theta = int(1.42 * size) + 3, np.linspace(0, np.pi, angles, endpoint=False)[:, None]
    left, share = np.divmod(y * np.cos(theta) + x * np.sin(theta) + (bins - 1) / 2, 1)
    rows = left.astype(int) + bins * np.arange(angles)[:, None]
    places = np.ravel([rows, rows + 1]), np.tile(np.arange(size * size), 2 * angles)
    return sp.csr_array((np.ravel([1 - share, share]), places), (angles * bins, size * size))


def draw(pictures, curve, chosen, path):
    figure = Figure(figsize=(14, 3.7), layout="constrained")
    *panels, axes = figure.subplots(1, 4)
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        look = {"aspect": "auto"} if title == "Sinogram" else {"vmin": 0, "vmax": 1}
        panel.imshow(picture, cmap="gray", **look)
        panel.set_title(title)
        panel.set_axis_off()
    axes.semilogx([r.residual_norm for r in curve], [r.x_norm for r in curve], ".-", label="path")
    axes.plot(chosen.residual_norm, chosen.x_norm, "o", label="discrepancy")
    axes.set(xlabel="‖Ax − b‖", ylabel="‖x‖", title="L-curve")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="pixels on a side (default: 128)")
    parser.add_argument("--angles", type=int, default=120, help="views (default: 120)")
    parser.add_argument("--noise", type=float, default=0.02, help="share of ‖b‖ (default: 0.02)")
    parser.add_argument("--output", default="tomography.png", help="default: tomography.png")
    given = parser.parse_args()

    phantom = transform.resize(data.shepp_logan_phantom(), (given.size, given.size))
    A = radon(given.size, given.angles)
    exact = A @ phantom.ravel()
    noise, level = np.random.default_rng(0).standard_normal(exact.shape), np.linalg.norm(exact)
    b = exact + noise * (given.noise * level / np.linalg.norm(noise))

    solver = lstr_xp.Solver(A, b, rtol=1e-6)
    chosen = solver.discrepancy(given.noise * level)
    curve = solver.path(chosen.x_norm * np.geomspace(0.7, 1.4, 25))

    image = chosen.x.reshape(phantom.shape)
    error = np.linalg.norm(image - phantom) / np.linalg.norm(phantom)
    print(f"{chosen}\nError {error:.1%}, from {chosen.products} products")
    print(f"L-curve of {len(curve)} radii, from {sum(r.products for r in curve)} more")
    pictures = {
        "Phantom": phantom,
        "Sinogram": b.reshape(given.angles, -1),
        "Reconstruction": image,
    }
    draw(pictures, curve, chosen, given.output)
    print(f"Wrote {given.output}")


if __name__ == "__main__":
    main()
