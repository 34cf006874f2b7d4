"""Inversion recovery."""

from typing import Annotated

from perk_cli.physics.parameters import INVERSION, T1
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import PerImage, at_least_ms


class InversionRecovery(Sequence):
    """1 − (1 + e) exp(−TI / T1) + e exp(−TR / T1), where e is `inversion`. The images are its magnitude."""

    ti_ms: Annotated[PerImage, at_least_ms(10.0, each=False)]
    tr_ms: Annotated[PerImage, at_least_ms(30.0)]

    parameters = (T1, INVERSION)
    analytic = ("T1", "inversion")
    local_minima = ("T1", "inversion")

    def signal(self, tissue: Tissue) -> Array:
        return self.slopes(tissue)[0]

    def slopes(self, tissue: Tissue) -> tuple[Array, dict[str, Array]]:
        after_ti = tissue.decay("T1", self.ti_ms)
        inverted = (1 + tissue["inversion"]) * after_ti
        unrecovered = tissue["inversion"] * tissue.decay("T1", self.tr_ms)
        by_t1 = inverted * tissue.exponent("T1", self.ti_ms) - unrecovered * tissue.exponent("T1", self.tr_ms)
        by_inversion = unrecovered - tissue["inversion"] * after_ti
        return 1 + unrecovered - inverted, {"T1": by_t1, "inversion": by_inversion}
