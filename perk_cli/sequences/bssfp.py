"""Balanced steady-state free precession."""

from typing import Any

import numpy as np

from perk_cli.physics.parameters import KAPPA, OFF_RESONANCE, T1, T2
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Degrees, GradientEchoMs, PerImage, RepetitionMs
from perk_cli.sequences.base import Sequence
from perk_cli.sequences.conventions import Conventions, Settings
from perk_cli.sequences.kinds import Kind, Rank, sign
from perk_cli.sequences.readouts import (
    GRADIENT_ECHO,
    HALF_ECHO,
    NOT_SPOILED,
    UNSPOILED,
)

BALANCED = Kind(
    "bssfp",
    "balanced SSFP",
    (
        sign(Rank.NAMED_STEADY_STATE, type=r"\b(b?ssfp|trufi|true ?fisp|fiesta|balanced)\b"),
        sign(Rank.NAMED_STEADY_STATE, name=r"\btfi[23]d|trufi|fiesta|\bb ?[ft]fe|ssfp"),
        sign(Rank.NAMED_STEADY_STATE, details=r"trufi"),
        sign(Rank.DESCRIPTION, description=r"(b|true) ?ssfp|trufi|true ?fisp|fiesta|\bb ?ffe", variant=NOT_SPOILED),
    ),
)


class _Conventions(Conventions):
    kinds = (BALANCED, HALF_ECHO)
    describes = (UNSPOILED, GRADIENT_ECHO)
    varies = ("flip_deg", "tr_ms", "te_ms", "phase_cycle_deg")
    completes_collection = True
    assumed = ("the off-resonance: taken as 0 (see the parameter off_resonance)",)
    left_out = ("off-resonance that is not modelled", "magnetisation transfer", "any error in κ")
    needs_slice_profile = True

    def in_own_terms(self, kind: Kind, settings: Settings, has_mt_pulse: bool) -> Settings:
        """BIDS states the phase cycle as the increment of RF spoiling."""
        own = dict(settings)
        if "spoil_deg" in own:
            own.setdefault("phase_cycle_deg", own.pop("spoil_deg"))
        return own


class Bssfp(Sequence):
    """The steady state at TE (TR / 2 by default), where spins gain θ = 2π Δf TR − `phase_cycle_deg` a TR.

    sin a (1 − E1) (1 − E2 e^(−iθ)) exp(−TE / T2) / ((1 − E1 cos a)(1 − E2 cos θ) − E2 (E1 − cos a)(E2 − cos θ))
    """

    flip_deg: Degrees
    tr_ms: RepetitionMs
    te_ms: GradientEchoMs | None = None
    phase_cycle_deg: PerImage = (180.0,)

    parameters = (T1, T2, KAPPA, OFF_RESONANCE)
    conventions = _Conventions()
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

    @classmethod
    def assumptions(cls, entry: dict[str, Any]) -> list[str]:
        found = super().assumptions(entry)
        if "phase_cycle_deg" not in entry:
            found.append("the phase cycling: taken as 180° (see phase_cycle_deg)")
        return found
