"""The Golub-Kahan process, on vectors that are never normalised.

    β₁u₁ = b,   α₁v₁ = Aᴴu₁,   βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ,   αₖ₊₁vₖ₊₁ = Aᴴuₖ₊₁ − βₖ₊₁vₖ

The arrays hold μu and νv, so no pass over a vector is spent on scaling, and both products can share
one read of A. With K = μν/α, a step is

    u ← g (Av − (‖v‖²/K) u),   K ← g‖v‖²,   β = ‖u‖‖v‖/|K|,
    v ← h (Aᴴu − (‖u‖²/K) v),   K ← h‖u‖²,   α = ‖u‖‖v‖/|K|,

for any gains g and h. A *careful* step takes powers of two that keep both norms near 1, and divides
by no β, which may be zero; but the host must know ‖v‖. A *blind* step takes the gains that leave
the old vector as it is. Then |K| stays fixed and the host need know nothing, so a device can make a
burst of them. Each changes the sign of u and v. `process.py` chooses the gains of the first kind,
and `bursts.py` and a batch's crowd make the second.
"""

from .._backends.maps import Swept
from .._backends.vectors import Finish, Vectors
from .._typing import Array, Scalar
from .requests import Sweep


class GolubKahan:
    """The latest u and v, of one problem or of a batch."""

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        self.u: Array = None
        self.v: Array = None
        self.square: Scalar = None  # ‖v‖², where v is

    def next_u(self, c: float, g: float | None) -> Sweep:
        """u ← g (Av − cu). With no gain the step is blind, and c lacks its factor ‖v‖²."""
        return Sweep(self.v, self.u, c, g, None if g else self.square)

    def next_v(
        self, swept: Swept, d: float, h: float | None, out: Array | None, then: Finish | None
    ) -> Scalar:
        """v ← then(h (Aᴴu − d‖u‖²v)), from the reply to `next_u`. Returns ‖u‖²."""
        self.u, w, uu = swept
        self.v, self.square = self.vectors.update(w, d, self.v, h, out, uu, then)
        return uu
