"""Complex arithmetic on Apple's MPS, within what PyTorch 2.6 has there.

That version has no `vdot`, and no complex `addmm` or `baddbmm`. Its `dot`, `mm` and `bmm` ignore
the flag by which `conj` marks a view as conjugated, and `bmm` did so for many more versions.
docs/backends.md links to PyTorch's reports. The workarounds apply to every version.
Every conjugate in this module is computed, and
where there is a choice the vector is conjugated and not the matrix: Aᴴu = conj(Aᵀ conj(u)).
"""

from typing import Any

import torch

from ..._typing import Array, Scalar
from ..batched import BatchedVectors
from ..vectors import Precision, Product, Vectors
from .backend import TorchBackend, TorchBatchedVectors, TorchVectors


class MpsVectors(TorchVectors):
    """The vector operations for one complex problem on MPS."""

    def dot(self, x: Array, y: Array) -> Scalar:
        """Re xᴴy, as the dot product of x and y viewed as real vectors of twice the length."""
        return torch.dot(torch.view_as_real(x).flatten(), torch.view_as_real(y).flatten())


class MpsBatchedVectors(TorchBatchedVectors):
    """The vector operations for a batch of complex problems on MPS."""

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
        """As in `Vectors.project_out`: `squares` are the rows' squared norms, and `real` keeps only
        the real part of each overlap.
        """
        # The overlaps blockⱼᴴv are computed as the conjugates of blockⱼᵀ conj(v).
        overlaps = self.times(v.conj_physical()[:, None, :], block.mT)
        if real:
            overlaps.imag.zero_()
        else:
            overlaps.conj_physical_()
        overlaps.div_(squares[:, None, :])
        return v.sub_(self.times(overlaps, block)[:, 0, :])


class MpsBackend(TorchBackend):
    """Tensors on MPS. No matrix product is given a conjugated view."""

    def accept(self, name: str, array: Any) -> Array:
        return super().accept(name, _resolve_conj(self._detached_tensor(name, array)))

    def conj(self, array: Array) -> Array:
        return array.conj_physical()

    def cast(self, array: Array, dtype: str) -> Array:
        """Every matrix is cast before its first product, so a caller's view is resolved here."""
        return super().cast(_resolve_conj(array), dtype)

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        kind = MpsVectors if precision.is_complex else TorchVectors
        return kind(self.xp, self.device, precision)

    def batched_vectors(self, precision: Precision) -> BatchedVectors:
        kind = MpsBatchedVectors if precision.is_complex else TorchBatchedVectors
        return kind(self.xp, self.device, precision)

    def _complex_adjoint(self, matrix: Array) -> Product:
        transposed = matrix.T
        return lambda u: transposed.matmul(u.conj_physical()).conj_physical_()


def _resolve_conj(array: Array) -> Array:
    """Compute the entries of a conjugated view.

    The method `resolve_conj` can drop the conjugation of a strided view in PyTorch 2.6.
    """
    return array.conj().conj_physical() if array.is_conj() else array
