"""Fingerprinting with an unbalanced steady-state readout."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from perk_cli.physics.acquisition import Image
from perk_cli.physics.parameters import INVERSION, KAPPA, T1, T2
from perk_cli.physics.phase_graph import PhaseGraph
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Degrees, GradientEchoMs, RepetitionMs
from perk_cli.sequences.base import Sequence
from perk_cli.sequences.conventions import Conventions
from perk_cli.sequences.kinds import Kind, Rank, sign
from perk_cli.sequences.look_locker import LOOK_LOCKER
from perk_cli.sequences.other_scans import MPRAGE, PREPARED
from perk_cli.sequences.readouts import (
    GRADIENT_ECHO,
    UNSPOILED,
)

FINGERPRINT = Kind("fisp", "fingerprinting", (sign(Rank.SCHEDULE, type=r"^fisp$|\bmrf\b"),))


class _Conventions(Conventions):
    kinds = (FINGERPRINT,)
    describes = (UNSPOILED, GRADIENT_ECHO)
    roughly_describes = (LOOK_LOCKER, MPRAGE, PREPARED)
    varies = ("flip_deg", "tr_ms", "te_ms")
    from_headers = False
    left_out = ("undersampling artefacts", "the slice profile")


class Fisp(Sequence):
    """One image for each pulse of a schedule, from relaxed tissue, with one cycle of dephasing a TR.

    `ti_ms` is the time from an inversion to the first pulse, if there is one. With `complex`, the
    images keep their sign, up to a phase of each voxel's own.
    """

    flip_deg: Degrees
    tr_ms: RepetitionMs
    te_ms: GradientEchoMs
    ti_ms: float | None = Field(default=None, ge=1, le=1e5)
    complex: bool = True

    parameters = (T1, T2, KAPPA, INVERSION)
    conventions = _Conventions()
    interleaved = True

    @property
    def costly(self) -> bool:
        return True

    @property
    def shots_of(self) -> list[int]:
        return list(range(self.count))

    def signal(self, tissue: Tissue) -> Array:
        angles = tissue.flip(self.each("flip_deg"))
        e1, e2 = (tissue.decay(name, self.each("tr_ms")) for name in ("T1", "T2"))
        graph = PhaseGraph(tissue.voxels, self.count)
        inverted = (1 + tissue["inversion"]) * tissue.decay("T1", (self.ti_ms,))[0] if self.ti_ms else 0.0
        graph.start(longitudinal=1 - inverted)
        echoes = np.empty((self.count, tissue.voxels))
        for pulse in range(self.count):
            graph.pulse(angles[pulse])
            echoes[pulse] = graph.echo
            graph.relax(e1[pulse], e2[pulse])
            graph.dephase()
        return echoes * tissue.decay("T2", self.te_ms)

    def images(self, name: str) -> list[Image]:
        # A sidecar holds one nominal angle and TR for the whole schedule, which say nothing of a frame.
        return [replace(image, settings={}, signed=self.complex) for image in super().images(name)]
