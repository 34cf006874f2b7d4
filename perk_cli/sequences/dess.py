"""Dual-echo steady state."""

from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from perk_cli.physics.acquisition import Frame, Image
from perk_cli.physics.parameters import KAPPA, T1, T2
from perk_cli.physics.phase_graph import steady_state
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import GradientEchoMs
from perk_cli.sequences.conventions import Settings
from perk_cli.sequences.kinds import Kind, Rank, sign
from perk_cli.sequences.other_scans import PSIF
from perk_cli.sequences.readouts import (
    GRADIENT,
    GRADIENT_ECHO,
    HALF_ECHO,
    NOT_SPOILED,
    UNSPOILED,
)
from perk_cli.sequences.spoiled import Spoiled, SpoiledConventions, unknown_spoiler

DESS = Kind(
    "dess",
    "DESS",
    (
        sign(Rank.NAMED_STEADY_STATE, suffix=r"^dess$"),
        sign(Rank.NAMED_STEADY_STATE, type=r"\bq?dess\b"),
        sign(Rank.NAMED_STEADY_STATE, name=r"\bde[23]d|mensa|dess"),
        sign(Rank.NAMED_STEADY_STATE, details=r"dess\b"),
        sign(Rank.STEADY_STATE_TIMING, timing=r"TE above TR", scanning=GRADIENT),
        sign(Rank.DESCRIPTION, description=r"\bq?dess\b|mensa", variant=NOT_SPOILED),
    ),
)


class _Conventions(SpoiledConventions):
    kinds = (DESS,)
    describes = (UNSPOILED, GRADIENT_ECHO)
    roughly_describes = (PSIF, HALF_ECHO)
    bids_suffixes = MappingProxyType({"DESS": "VFA"})
    varies = ("flip_deg", "tr_ms", "te_ms")
    completes_collection = True
    left_out = ("diffusion (see spoiler_mt_per_m)", "any error in κ")

    def stated(self, frames: list[Frame]) -> dict[str, Any]:
        details = frames[0].details
        return {key: details[key] for key in ("spoiler_mt_per_m", "spoiler_ms") if "spoiler_mt_per_m" in details}


class Dess(Spoiled):
    """Two images for each flip angle: echo 1 comes TE after a pulse, echo 2 TE before the next.

    With v = (E1 − cos a) / (1 − E1 cos a) and η² = (1 − E2²) / (1 − E2² v²), they are
    tan(a/2) (1 − η v) exp(−TE / T2) and tan(a/2) (1 − η) exp(+TE / T2). With a spoiler, the phase graph gives them.
    """

    te_ms: GradientEchoMs

    parameters = (T1, T2, KAPPA)
    conventions = _Conventions()
    nonnegative = True
    share_of_tr = 0.5

    @property
    def costly(self) -> bool:
        return self.spoiler_ms is not None

    def _without_diffusion(self, tissue: Tissue) -> tuple[Array, Array]:
        """In 1 − v and 1 − η, which keep their digits in float32."""
        tangent, u = tissue.half_tangent(self.flip_deg), tissue.regrowth(self.tr_ms)
        one_minus_v = 2 * u / (u + tangent * tangent)
        v = 1 - one_minus_v
        excess = one_minus_v * (1 + v) / np.expm1(np.minimum(-2 * tissue.exponent("T2", self.tr_ms), 80))  # 1 / η² − 1
        inverse_eta = np.sqrt(1 + excess)
        one_minus_eta = excess / (inverse_eta * (1 + inverse_eta))
        return (one_minus_v + v * one_minus_eta) * tangent, one_minus_eta * tangent

    def signal(self, tissue: Tissue) -> Array:
        if self.costly:
            e1, e2 = (tissue.decay(name, self.tr_ms) for name in ("T1", "T2"))
            graph = steady_state(tissue.flip(self.flip_deg), e1, e2, diffusion=self._diffusion(tissue))
            after, before = graph[0].real, graph[1].real
        else:
            after, before = self._without_diffusion(tissue)
        decay = tissue.decay("T2", self.te_ms)
        return np.stack(np.broadcast_arrays(after * decay, before / decay), axis=1).reshape(2 * self.count, -1)

    def images(self, name: str) -> list[Image]:
        echoes = []
        for image, tr, te in zip(super().images(name), self.each("tr_ms"), self.each("te_ms"), strict=True):
            # Scanners time the second echo from the next pulse, from the last, or from the one before.
            for echo, times in ((1, (te,)), (2, (te, tr - te, 2 * tr - te))):
                settings = image.settings | {"te_ms": times, "echo": (float(echo),)}
                echoes.append(
                    replace(image, name=f"{image.name}_e{echo}", settings=settings, echo=echo, bright=echo == 1)
                )
        return echoes

    @classmethod
    def scan_settings(cls, volumes: list[Settings]) -> list[Settings]:
        """Those of the first echoes."""
        pairs: dict[tuple[float, float], list[Settings]] = {}
        for volume in sorted(volumes, key=lambda each: (each.get("echo", 1), each["te_ms"])):
            pairs.setdefault((volume["flip_deg"], volume["tr_ms"]), []).append(volume)
        return [volume for alike in pairs.values() for volume in alike[: (len(alike) + 1) // 2]]

    @classmethod
    def assumptions(cls, entry: dict[str, Any]) -> list[str]:
        if "spoiler_ms" in entry:
            return []
        return [unknown_spoiler("T2 of white matter is 3% too short at 47 mT/m·ms and 25% at 156; of fluid far more")]
