"""Balanced steady-state free precession."""

import numpy as np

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

    @property
    def _echo_ms(self) -> tuple[float, ...]:
        return self.te_ms or tuple(tr / 2 for tr in self.tr_ms)

    def _theta(self, tissue: Tissue) -> Array:
        precession = (2e-3 * np.pi) * tissue.column(self.tr_ms) * tissue["off_resonance"]
        return precession - np.radians(tissue.column(self.phase_cycle_deg))

    def signal(self, tissue: Tissue) -> Array:
        """In v = (E1 − cos a) / (1 − E1 cos a), g = 1 − E2 and h = 1 − cos θ, which keep their digits in float32."""
        tangent, theta = np.tan(0.5 * tissue.flip(self.flip_deg)), self._theta(tissue)
        u, e2 = tissue.regrowth(self.tr_ms), tissue.decay("T2", self.tr_ms)
        one_minus_v = 2 * u / (u + tangent * tangent)
        g, h = -np.expm1(tissue.exponent("T2", self.tr_ms)), 2 * np.square(np.sin(0.5 * theta))
        denominator = g * (1 + e2 * (1 - one_minus_v)) + e2 * h * one_minus_v
        size = tangent * one_minus_v / denominator * tissue.decay("T2", self._echo_ms)
        return size * (g + e2 * h + 1j * (e2 * np.sin(theta)))
