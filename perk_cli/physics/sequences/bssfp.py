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
    analytic = ("T1", "T2", "off_resonance")
    local_minima = ("off_resonance",)

    @property
    def _echo_ms(self) -> tuple[float, ...]:
        return self.te_ms or tuple(tr / 2 for tr in self.tr_ms)

    def _theta(self, tissue: Tissue) -> Array:
        precession = (2e-3 * np.pi) * tissue.column(self.tr_ms) * tissue["off_resonance"]
        return precession - np.radians(tissue.column(self.phase_cycle_deg))

    def signal(self, tissue: Tissue) -> Array:
        angle = tissue.flip(self.flip_deg)
        e1, e2 = tissue.decay("T1", self.tr_ms), tissue.decay("T2", self.tr_ms)
        theta = self._theta(tissue)
        cos_a, cos_theta = np.cos(angle), np.cos(theta)
        denominator = (1 - e1 * cos_a) * (1 - e2 * cos_theta) - e2 * (e1 - cos_a) * (e2 - cos_theta)
        decay = tissue.decay("T2", self._echo_ms)
        return np.sin(angle) * (1 - e1) * decay / denominator * (1 - e2 * (cos_theta - 1j * np.sin(theta)))

    def slopes(self, tissue: Tissue) -> tuple[Array, dict[str, Array]]:
        """The magnitude, in v = (E1 − cos a) / (1 − E1 cos a), g = 1 − E2 and h = 1 − cos θ."""
        tangent, theta = tissue.half_tangent(self.flip_deg), self._theta(tissue)
        u, u_slope = tissue.recovery(self.tr_ms)
        e2, exponent = tissue.decay("T2", self.tr_ms), tissue.exponent("T2", self.tr_ms)
        one_minus_v = 2 * u / (u + tangent * tangent)
        v, g, h = 1 - one_minus_v, -np.expm1(exponent), 2 * np.square(np.sin(0.5 * theta))
        square = g * g + 2 * e2 * h
        denominator = g * (1 + e2 * v) + e2 * h * one_minus_v
        signal = tangent * one_minus_v * np.sqrt(square) / denominator * tissue.decay("T2", self._echo_ms)
        by_t1 = (0.5 * u_slope) * (1 + v) * (1 + one_minus_v * e2 * (g - h) / denominator)
        by_e2 = (h - g) / square - ((g - e2) * v + h * one_minus_v - 1) / denominator
        by_t2 = by_e2 * (-e2 * exponent) - tissue.exponent("T2", self._echo_ms)
        by_hz = (
            (1 / square - one_minus_v / denominator) * np.sin(theta) * (e2 * tissue.column(self.tr_ms) * (2e-3 * np.pi))
        )
        return signal, {"T1": signal * by_t1, "T2": signal * by_t2, "off_resonance": signal * by_hz}
