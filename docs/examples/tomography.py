"""Reconstruct a CT slice from a noisy sinogram: plainly, smoothly, and with no negative pixel.

`auto` chooses each multiplier from the data alone. The L-curve of the plain problem comes from the
same `Solver`, in one pass for all its points.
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


def gradient(size):
    """The differences of neighbouring pixels, down and across."""
    same = sp.eye_array(size, format="csr")
    step = same[1:] - same[:-1]
    return sp.vstack([sp.kron(step, same), sp.kron(same, step)])


def draw(pictures, curve, chosen, path):
    figure = Figure(figsize=(15, 3.4), layout="constrained")
    *panels, axes = figure.subplots(1, len(pictures) + 1)
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        panel.imshow(picture, cmap="gray", vmin=-0.1, vmax=0.6)  # a window on the soft tissue
        panel.set_title(title)
        panel.set_axis_off()
    axes.semilogx([r.residual_norm for r in curve], [r.x_norm for r in curve], ".-", label="path")
    axes.plot(chosen.residual_norm, chosen.x_norm, "o", label="auto")
    axes.set(xlabel="‖Ax − b‖", ylabel="‖x‖", title="L-curve of the plain problem")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=90)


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

    L, plain = gradient(given.size), lstr_xp.Solver(A, b, rtol=1e-6)
    results = {
        "Plain": plain.auto(),
        "Smooth": lstr_xp.Solver(A, b, regularizer=L, rtol=1e-5).auto(),
        "Smooth and x ≥ 0": lstr_xp.Solver(A, b, regularizer=L, bounds=(0, None), rtol=1e-5).auto(),
    }
    pictures = {"Phantom": phantom}
    for name, result in results.items():
        image = result.x.reshape(phantom.shape)
        error = np.linalg.norm(image - phantom) / np.linalg.norm(phantom)
        pictures[f"{name}: {error:.0%} off"] = image
        print(f"{name}: {result}\nError {error:.1%}, from {result.products} products")

    curve = plain.path(multipliers=results["Plain"].multiplier * np.geomspace(0.01, 30, 25))
    print(f"L-curve of {len(curve)} points, from {sum(r.products for r in curve)} more")
    draw(pictures, curve, results["Plain"], given.output)
    print(f"Wrote {given.output}")


if __name__ == "__main__":
    main()
