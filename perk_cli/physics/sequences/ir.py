"""Inversion recovery."""

from typing import Annotated

import numpy as np

from perk_cli.physics.parameters import INVERSION, T1
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import PerImage, at_least_ms


class InversionRecovery(Sequence):
    """1 − (1 + e) exp(−TI / T1) + e exp(−TR / T1), where e is `inversion`. The images are its magnitude."""

    ti_ms: Annotated[PerImage, at_least_ms(10.0, each=False)]
    tr_ms: Annotated[PerImage, at_least_ms(30.0)]

    parameters = (T1, INVERSION)
    local_minima = ("T1", "inversion")

    def signal(self, tissue: Tissue) -> Array:
        inversion = tissue["inversion"]
        regrown_by_ti, regrown_by_tr = (-np.expm1(tissue.exponent("T1", time)) for time in (self.ti_ms, self.tr_ms))
        return (1 + inversion) * regrown_by_ti - inversion * regrown_by_tr
