"""Balanced steady-state free precession."""

from typing import Any

import numpy as np

from perk_cli.physics.acquisition import Acquisition
from perk_cli.physics.parameters import KAPPA, OFF_RESONANCE, T1, T2
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Degrees, GradientEchoMs, PerImage, RepetitionMs


class Bssfp(Sequence):
    """The steady state at TE (TR / 2 by default), where spins gain θ = 2π Δf TR − `phase_cycle_deg` a TR.

    sin a (1 − E1) (1 − E2 e^(−iθ)) exp(−TE / T2) / ((1 − E1 cos a)(1 − E2 cos θ) − E2 (E1 − cos a)(E2 − cos θ))
    """

    flip_deg: Degrees
    tr_ms: RepetitionMs
    te_ms: GradientEchoMs | None = None
    phase_cycle_deg: PerImage = (180.0,)

    parameters = (T1, T2, KAPPA, OFF_RESONANCE)
    local_minima = ("off_resonance",)

    def signal(self, tissue: Tissue) -> Array:
        angle = tissue.flip(self.flip_deg)
        e1, e2 = tissue.decay("T1", self.tr_ms), tissue.decay("T2", self.tr_ms)
        precession = (2e-3 * np.pi) * tissue.column(self.tr_ms) * tissue["off_resonance"]
        theta = precession - np.radians(tissue.column(self.phase_cycle_deg))
        cos_a, cos_theta = np.cos(angle), np.cos(theta)
        denominator = (1 - e1 * cos_a) * (1 - e2 * cos_theta) - e2 * (e1 - cos_a) * (e2 - cos_theta)
        decay = tissue.decay("T2", self.te_ms or tuple(tr / 2 for tr in self.tr_ms))
        return np.sin(angle) * (1 - e1) * decay / denominator * (1 - e2 * (cos_theta - 1j * np.sin(theta)))

    @classmethod
    def recognises(cls, acquisition: Acquisition) -> bool:
        return bool(acquisition.kind & {"bssfp", "ssfp", "trufi", "truefisp", "fiesta"})

    @classmethod
    def assumptions(cls, entry: dict[str, Any]) -> list[str]:
        return ["the off-resonance: taken as 0 (see the parameter off_resonance)"] + (
            [] if "phase_cycle_deg" in entry else ["the phase cycling: taken as 180° (see phase_cycle_deg)"]
        )
