"""Spin locking."""

from perk_cli.physics.parameters import T1RHO
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Milliseconds


class SpinLock(Sequence):
    """exp(−TSL / T1ρ), for a lock on resonance at one amplitude. The readout's weighting is part of M0."""

    tsl_ms: Milliseconds

    parameters = (T1RHO,)
    nonnegative = True

    def signal(self, tissue: Tissue) -> Array:
        return tissue.decay("T1rho", self.tsl_ms)
