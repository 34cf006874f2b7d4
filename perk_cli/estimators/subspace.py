"""Long or complex signals, reduced to a few real coefficients."""

from dataclasses import dataclass

import numpy as np

from perk_cli.physics.tissue import Array

_LOST_ENERGY = 1e-6
"""The projection loses 0.1% of a signal in the root mean square, as much as noise at an SNR of 1000. Losing more
discards what tells tissues apart, and losing less adds rows of mostly noise."""
MAX_RANK = 32
"""The cap on an automatic rank, since every row adds to each step and to the compiled kernel. Signals that need more
lose more than `_LOST_ENERGY`, unless the protocol gives a rank."""


@dataclass(frozen=True)
class Subspace:
    """Orthonormal rows `basis` (rank, images), and `typical`, the mean unit signal, which settles signs."""

    basis: Array
    typical: Array

    def project(self, images: Array, signed: Array) -> Array:
        """Real coefficients of measured images. The signed ones lose the phase that they share."""
        if not signed.any():
            return self.basis @ images
        rows = slice(None) if signed.all() else signed
        basis, chosen = self.basis[:, rows], np.ascontiguousarray(images[rows], np.complex64)
        turned = (basis @ chosen.view(np.float32)).view(np.complex64)
        phase = 0.5 * np.angle(np.square(turned, dtype=np.complex128).sum(axis=0)).astype(np.float32)
        real = turned.real * np.cos(phase) + turned.imag * np.sin(phase)
        real *= np.where((basis @ self.typical[rows]) @ real < 0, np.float32(-1), np.float32(1))
        return real if signed.all() else real + self.basis[:, ~signed] @ images[~signed].real


def learn_subspace(signals: Array, rank: int | None, least: int) -> Subspace:
    """The leading singular vectors of `signals` (images, samples): `rank`, or as many as matter."""
    unit = signals.astype(np.float64) / np.linalg.norm(signals, axis=0)
    vectors, singular, _ = np.linalg.svd(unit, full_matrices=False)
    lost = 1 - np.cumsum(singular**2) / np.sum(singular**2)
    rank = rank or int(np.clip(np.count_nonzero(lost > _LOST_ENERGY) + 1, least, MAX_RANK))
    return Subspace(np.ascontiguousarray(vectors[:, :rank].T, np.float32), unit.mean(axis=1).astype(np.float32))
