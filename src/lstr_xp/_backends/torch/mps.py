"""Complex arithmetic on Apple's MPS, within what PyTorch 2.6 has there.

That version has no `vdot`, and no complex `addmm` or `baddbmm`. Its `dot`, `mm` and `bmm` ignore
the flag by which `conj` marks a view as conjugated, and `bmm` did so for many more versions: see
PyTorch's issues 148599 and 177474. So each conjugate here is computed, and where there is a choice
it is that of the vector: Aᴴu = conj(Aᵀ conj(u)).
"""

from typing import Any

import torch

from ..._typing import Array, Scalar
from ..batched import BatchedVectors
from ..vectors import Precision, Product, Vectors
from .backend import TorchBackend, TorchBatchedVectors, TorchVectors


class MpsVectors(TorchVectors):
    """The kernels for a complex vector."""

    def dot(self, x: Array, y: Array) -> Scalar:
        """Re xᴴy is the dot product of the real and imaginary parts, side by side."""
        return torch.dot(torch.view_as_real(x).flatten(), torch.view_as_real(y).flatten())


class MpsBatchedVectors(TorchBatchedVectors):
    """The kernels for a batch of complex vectors."""

    def project_out(self, block: Array, squares: Array, v: Array, real: bool) -> Array:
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
        return super().accept(name, _resolved(self._tensor(name, array)))

    def conj(self, array: Array) -> Array:
        return array.conj_physical()

    def cast(self, array: Array, dtype: str) -> Array:
        """Every matrix is cast before its first product, so a caller's view is resolved here."""
        return super().cast(_resolved(array), dtype)

    def vectors(self, precision: Precision, longest: int) -> Vectors:
        kind = MpsVectors if precision.is_complex else TorchVectors
        return kind(self.xp, self.device, precision)

    def stacked(self, precision: Precision) -> BatchedVectors:
        kind = MpsBatchedVectors if precision.is_complex else TorchBatchedVectors
        return kind(self.xp, self.device, precision)

    def _complex_adjoint(self, matrix: Array) -> Product:
        transposed = matrix.T
        return lambda u: transposed.matmul(u.conj_physical()).conj_physical_()


def _resolved(array: Array) -> Array:
    """Replaces `resolve_conj`, which can drop the conjugation of a strided view in PyTorch 2.6."""
    return array.conj().conj_physical() if array.is_conj() else array
