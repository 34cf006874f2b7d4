"""Spoiled gradient echo."""

import numpy as np

from perk_cli.physics.parameters import KAPPA, T1, T2, T2STAR
from perk_cli.physics.phase_graph import spoiled_steady_state
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Degrees, GradientEchoMs, PerImage, RepetitionMs


def _decay_time(tissue: Tissue) -> str:
    return "T2star" if "T2star" in tissue else "T2"


class Spgr(Sequence):
    """sin a (1 − E1) / (1 − E1 cos a) × exp(−TE / T2*).

    Without `T2star`, T2 stands in for it. Without either, the last factor is part of M0.

    With `spoil_deg`, the RF phase increment, spoiling is incomplete and the steady state depends on T2.
    """

    flip_deg: Degrees
    tr_ms: RepetitionMs
    te_ms: GradientEchoMs | None = None
    spoil_deg: PerImage | None = None

    parameters = (T1, T2, T2STAR, KAPPA)
    bright = True
    nonnegative = True

    @property
    def costly(self) -> bool:
        return self.spoil_deg is not None

    def signal(self, tissue: Tissue) -> Array:
        if self.spoil_deg is None:
            tangent, u = tissue.half_tangent(self.flip_deg), tissue.regrowth(self.tr_ms)
            steady = 2 * tangent * u / (u + tangent * tangent)
        else:
            angle, e1 = tissue.flip(self.flip_deg), tissue.decay("T1", self.tr_ms)
            increment = np.radians(tissue.column(self.spoil_deg))
            steady = np.abs(spoiled_steady_state(angle, e1, tissue.decay("T2", self.tr_ms), increment))
        name = _decay_time(tissue)
        return steady * tissue.decay(name, self.te_ms) if name in tissue and self.te_ms else steady

    def can_omit(self, parameter: str, scans: tuple[Sequence, ...]) -> bool:
        echo_times = {te for scan in scans for te in scan.lists.get("te_ms", ())}
        if parameter == "T2star":
            return len(echo_times) <= 1
        return parameter == "T2" and not self.costly
