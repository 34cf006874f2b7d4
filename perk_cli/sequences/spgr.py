"""Spoiled gradient echo."""

from typing import Self

import numpy as np
from pydantic import model_validator

from perk_cli.physics.parameters import KAPPA, MTSAT, T1, T2, T2STAR, Parameter
from perk_cli.physics.phase_graph import steady_state
from perk_cli.physics.schema import SettingError
from perk_cli.physics.sequence import Sequence, has_one_echo_time
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import GradientEchoMs, PerImage, Switches
from perk_cli.sequences.spoiled import Spoiled


def _decay_time(tissue: Tissue) -> str:
    return "T2star" if "T2star" in tissue else "T2"


class Spgr(Spoiled):
    """sin a (1 − E1) / (1 − E1 cos a) × exp(−TE / T2*).

    Without `T2star`, T2 stands in for it. Without either, the last factor is part of M0.

    With `spoil_deg`, the RF phase increment, spoiling is incomplete and the steady state depends on T2.
    Where `mt` is true, a pulse destroys `MTsat` percent of Mz in each TR, which lowers cos a by that share.
    """

    te_ms: GradientEchoMs | None = None
    spoil_deg: PerImage | None = None
    mt: Switches | None = None

    parameters = (T1, T2, T2STAR, KAPPA)
    bright = True
    nonnegative = True

    @property
    def costly(self) -> bool:
        return self.spoil_deg is not None

    @property
    def depends_on(self) -> tuple[Parameter, ...]:
        return (*super().depends_on, MTSAT) if self.mt and any(self.mt) else super().depends_on

    @model_validator(mode="after")
    def _spoiler_matters(self) -> Self:
        if self.spoiler_ms and self.spoil_deg is None:
            raise SettingError("ideal spoiling has no use for a spoiler. Add spoil_deg, or remove it.", "spoiler_ms")
        if self.mt and any(self.mt) and self.spoil_deg is not None:
            raise SettingError("MTsat is defined for ideal spoiling. Remove spoil_deg from this scan.", "spoil_deg")
        return self

    def signal(self, tissue: Tissue) -> Array:
        if self.spoil_deg is None:
            tangent, u = tissue.half_tangent(self.flip_deg), tissue.regrowth(self.tr_ms)
            loss = u + tangent * tangent
            if self.mt and any(self.mt):
                loss = loss + tissue.column(self.mt) * tissue["MTsat"] * (1 - u) * (1 - tangent * tangent) / 200
            steady = 2 * tangent * u / loss
        else:
            angle, e1 = tissue.flip(self.flip_deg), tissue.decay("T1", self.tr_ms)
            increment = np.radians(tissue.column(self.spoil_deg))
            steady = steady_state(angle, e1, tissue.decay("T2", self.tr_ms), increment, self._diffusion(tissue))[0]
        name = _decay_time(tissue)
        return steady * tissue.decay(name, self.te_ms) if name in tissue and self.te_ms else steady

    def can_omit(self, parameter: str, scans: tuple[Sequence, ...]) -> bool:
        if parameter == "T2star":
            return has_one_echo_time(scans)
        return parameter == "T2" and not self.costly
