"""A small square factor R of a tall Z, from its Gram matrix: Z = QR with Q = ZS, never formed.

The columns are first scaled to unit norm, so that their units cost no accuracy. Every array may
have a leading axis for the items of a batch.
"""

import numpy as np

from .._typing import Array, Lanes

MARGIN = 4.0  # on the rounding of the Gram matrix


class Factor:
    """From the eigenvectors, whose product with Z is backward stable where R⁻¹'s is not."""

    def __init__(self, gram: Array, error: float) -> None:
        """`error` is that of the Gram matrix's entries, relative to the norms of their columns."""
        gram = gram.astype(np.result_type(gram, float))
        norms = np.sqrt(np.einsum("...ii->...i", gram).real)
        inverse, eye = np.where(norms > 0, 1 / norms, 0.0), np.eye(gram.shape[-1])
        scaled = inverse[..., :, None] * gram * inverse[..., None, :]
        values, vectors = np.linalg.eigh(np.where(eye, 1.0, scaled))
        noise = MARGIN * error * values[..., -1]
        roots = np.sqrt(np.maximum(values, noise[..., None]))
        self.R = roots[..., :, None] * vectors.conj().mT * norms[..., None, :]
        self.S = inverse[..., :, None] * vectors / roots[..., None, :]

        longest = norms.max(axis=-1)
        rows = np.linalg.norm(gram / (longest * longest)[..., None, None], axis=-1)
        self.size: Lanes = longest * np.sqrt(rows.max(axis=-1))  # ‖Z‖, from below
        self.shift: Lanes = noise * longest * longest  # ‖RᴴR − ZᴴZ‖
        self.spread: Lanes = longest * inverse.max(axis=-1)  # of the norms
        # The relative error in a scaled least-squares solution: eps κ².
        self.error: Lanes = np.where(values[..., 0] > 0, noise / values[..., 0], np.inf)
