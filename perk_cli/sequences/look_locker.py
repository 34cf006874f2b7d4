"""Look-Locker and MOLLI."""

import numpy as np

from perk_cli.physics.parameters import B_OVER_A, INVERSION, T1
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.sequences.inverted import Inverted


class LookLocker(Inverted):
    """A − B exp(−TI / T1*), with the correction T1 = T1* (B / A − 1) / e, where e is `inversion`. M0 is (B − A) / e."""

    parameters = (T1, B_OVER_A, INVERSION)
    local_minima = ("T1", "b_over_a")

    def signal(self, tissue: Tissue) -> Array:
        ratio = tissue["b_over_a"]
        shortening = (ratio - 1) / tissue["inversion"]
        return (1 - ratio * np.exp(tissue.exponent("T1", self.ti_ms) * shortening)) / shortening
