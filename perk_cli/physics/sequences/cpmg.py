"""Multi-echo spin echo, with stimulated echoes."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from perk_cli.physics.parameters import KAPPA, T1, T2
from perk_cli.physics.phase_graph import PhaseGraph
from perk_cli.physics.schema import SettingError
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Milliseconds

MAX_ECHOES = 512


class Cpmg(Sequence):
    """A κ × 90° pulse on relaxed tissue, then κ × `refocus_deg` pulses a quarter turn from it.

    `te_ms` are the echoes that were kept: multiples of `spacing_ms`, which defaults to the first of them.
    """

    te_ms: Milliseconds
    spacing_ms: float | None = Field(default=None, ge=1)
    refocus_deg: float = Field(default=180.0, ge=10, le=180)

    parameters = (T1, T2, KAPPA)
    echo_train = True

    @property
    def costly(self) -> bool:
        return True

    @property
    def _spacing(self) -> float:
        return self.spacing_ms or max(min(self.te_ms), 1.0)

    @model_validator(mode="after")
    def _evenly_spaced(self) -> Self:
        for te in self.te_ms:
            echo = te / self._spacing
            if abs(echo - round(echo)) > 0.05 or not 1 <= round(echo) <= MAX_ECHOES:
                raise SettingError(
                    f"{te:g} is not 1 to {MAX_ECHOES} times the echo spacing, {self._spacing:g} ms. "
                    "If the first echoes are left out, give spacing_ms.",
                    "te_ms",
                )
        return self

    def signal(self, tissue: Tissue) -> Array:
        kept = [round(te / self._spacing) - 1 for te in self.te_ms]
        e1, e2 = (tissue.decay(name, (self._spacing / 2,))[0] for name in ("T1", "T2"))
        excitation, refocusing = tissue.flip((90.0, self.refocus_deg))
        graph = PhaseGraph(tissue.voxels, 2 * max(kept) + 2, along_axis=True)
        graph.start(transverse=np.sin(excitation))
        echoes = []
        for _ in range(max(kept) + 1):
            # What regrows is tipped into odd orders at the echo times, so it is never seen.
            graph.relax(e1, e2, regrow=False)
            graph.dephase()
            graph.pulse(refocusing)
            graph.relax(e1, e2, regrow=False)
            graph.dephase()
            echoes.append(graph.echo)
        return np.array(echoes)[kept]
