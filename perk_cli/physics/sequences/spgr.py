"""Spoiled gradient echo."""

from typing import Self

import numpy as np
from pydantic import model_validator

from perk_cli.physics.parameters import KAPPA, T1, T2, T2STAR
from perk_cli.physics.phase_graph import steady_state
from perk_cli.physics.schema import SettingError
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.sequences.spoiled import Spoiled
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import GradientEchoMs, PerImage


def _decay_time(tissue: Tissue) -> str:
    return "T2star" if "T2star" in tissue else "T2"


class Spgr(Spoiled):
    """sin a (1 − E1) / (1 − E1 cos a) × exp(−TE / T2*).

    Without `T2star`, T2 stands in for it. Without either, the last factor is part of M0.

    With `spoil_deg`, the RF phase increment, spoiling is incomplete and the steady state depends on T2.
    """

    te_ms: GradientEchoMs | None = None
    spoil_deg: PerImage | None = None

    parameters = (T1, T2, T2STAR, KAPPA)
    bright = True
    nonnegative = True

    @property
    def costly(self) -> bool:
        return self.spoil_deg is not None

    @model_validator(mode="after")
    def _spoiler_matters(self) -> Self:
        if self.spoiler_ms and self.spoil_deg is None:
            raise SettingError("ideal spoiling has no use for a spoiler. Add spoil_deg, or remove it.", "spoiler_ms")
        return self

    def signal(self, tissue: Tissue) -> Array:
        if self.spoil_deg is None:
            tangent, u = tissue.half_tangent(self.flip_deg), tissue.regrowth(self.tr_ms)
            steady = 2 * tangent * u / (u + tangent * tangent)
        else:
            angle, e1 = tissue.flip(self.flip_deg), tissue.decay("T1", self.tr_ms)
            increment = np.radians(tissue.column(self.spoil_deg))
            steady = steady_state(angle, e1, tissue.decay("T2", self.tr_ms), increment, self._diffusion(tissue))[0]
        name = _decay_time(tissue)
        return steady * tissue.decay(name, self.te_ms) if name in tissue and self.te_ms else steady

    def can_omit(self, parameter: str, scans: tuple[Sequence, ...]) -> bool:
        echo_times = {te for scan in scans for te in scan.lists.get("te_ms", ())}
        if parameter == "T2star":
            return len(echo_times) <= 1
        return parameter == "T2" and not self.costly
