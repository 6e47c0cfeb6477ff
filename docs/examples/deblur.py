"""Restore a defocused, noisy photograph: min ‖Ax − b‖² + λ‖x − b‖², with A the blur.

Without the second term, the noise would grow until it hid the picture. `auto` chooses λ.
"""

import argparse
import importlib
import time

import numpy as np
from array_api_compat import array_namespace, device
from matplotlib.figure import Figure
from skimage import color, data, io, util

import lstr_xp


def blur_operator(radius, shape, place):
    """Defocus on a scene of this shape. The photograph lacks a margin of the blur's radius."""
    rows, columns = (np.fft.fftfreq(size, 1 / size) for size in shape[-2:])
    disc = np.clip(radius + 0.5 - np.hypot(rows[:, None], columns), 0, 1)
    spectrum = place(np.fft.rfft2(disc / disc.sum()).real)  # real, since the disc is symmetric
    xp, inside = array_namespace(spectrum), (..., slice(radius, -radius), slice(radius, -radius))

    def convolve(scene):
        return xp.fft.irfftn(spectrum * xp.fft.rfftn(scene, axes=(1, 2)), s=shape[1:], axes=(1, 2))

    def adjoint(photograph):
        scene = xp.zeros(shape, dtype=photograph.dtype, device=device(photograph))
        scene[inside] = photograph
        return convolve(scene)

    return lstr_xp.Operator(lambda scene: convolve(scene)[inside], adjoint), inside


def restore(photograph, blur, strength, place):
    """Solve on the library that `place` moves arrays to. Channels are the first axis."""
    guess = np.pad(photograph, ((0, 0), (blur, blur), (blur, blur)), mode="edge")
    A, inside = blur_operator(blur, guess.shape, place)
    b, center = place(photograph), place(guess)
    solver = lstr_xp.Solver(A, b, center=center, rtol=1e-4, progress=True)
    if strength is None:
        result = solver.auto()
    else:  # the first blur changed the scene by a few times as much as a second would change b
        radius = strength * float(((A.matvec(center) - b) ** 2).sum()) ** 0.5
        result = solver.solve(radius or np.inf)
    return result, result.x[inside]


def read(path):
    """A picture as (channel, row, column), from 0 to 1."""
    picture = util.img_as_float32(data.astronaut() if path is None else io.imread(path))
    if picture.ndim == 3 and picture.shape[2] == 4:
        picture = color.rgba2rgb(picture)
    if picture.ndim > 3:
        raise ValueError(f"it has several frames, in shape {picture.shape}")
    channels = np.moveaxis(np.atleast_3d(picture), 2, 0)
    return channels if len(channels) == 3 else channels[:1]


def spoil(scene, blur, noise):
    """What a defocused camera would record, and the part of the scene that it shows."""
    A, inside = blur_operator(blur, scene.shape, np.asarray)
    photograph = A.matvec(scene)
    return photograph + np.random.default_rng(0).normal(0, noise, photograph.shape), scene[inside]


def movers(backend, name):
    """Functions that take a NumPy array to the backend, in single precision, and back."""
    xp = importlib.import_module(backend)
    where = {"device": name} if name else {}
    fetch = {"numpy": np.asarray, "torch": lambda x: x.cpu().numpy(), "cupy": lambda x: x.get()}
    return lambda array: xp.asarray(array.astype(np.float32), **where), fetch[backend]


def draw(pictures, path):
    _, height, width = next(iter(pictures.values())).shape
    figure = Figure(figsize=(11, min(5.5 * height / width, 11) + 0.4), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        axes.imshow(np.moveaxis(picture.clip(0, 1), 0, 2), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("image", nargs="?", help="default: NASA's portrait of Eileen Collins, from scikit-image")
    add("--blurred", action="store_true", help="the image is out of focus already: add no blur")
    add("--blur", type=int, default=5, help="radius of the defocus in pixels (default: 5)")
    add("--noise", type=float, default=0.003, help="deviation of the added noise (default: 0.003)")
    add("--strength", type=float, help="about 2.5; more is sharper and noisier (default: auto)")
    add("--backend", choices=["numpy", "torch", "cupy"], default="numpy")
    add("--device", help="for torch: cuda or mps, say")
    add("--output", default="deblur.png", help="the picture to write (default: deblur.png)")
    given = parser.parse_args()
    if given.blur < 1 or not (given.strength is None or given.strength > 0) or not given.noise >= 0:
        parser.error("--blur and --strength must be positive, and --noise must not be negative")
    if given.device and given.backend != "torch":
        parser.error("--device needs --backend torch")
    try:
        place, fetch = movers(given.backend, given.device)
        picture = read(given.image)
    except ImportError as error:
        parser.error(f"{error}; install it, or choose another --backend")
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {given.image}: {str(error).splitlines()[0]}")
    if min(picture.shape[1:]) <= 4 * given.blur:
        parser.error(f"the image is too small for --blur {given.blur}")

    before, truth = (picture, None) if given.blurred else spoil(picture, given.blur, given.noise)
    start = time.perf_counter()
    result, after = restore(before, given.blur, given.strength, place)
    pictures = {"Before": before, "After": fetch(after)}
    print(f"{result}\n{time.perf_counter() - start:.1f} s on {given.backend}")
    if truth is not None:
        for title, shown in pictures.items():
            print(f"{title}: PSNR {-10 * np.log10(np.mean((shown - truth) ** 2)):.1f} dB")
    draw(pictures, given.output)
    print(f"Wrote {given.output}")


if __name__ == "__main__":
    main()
