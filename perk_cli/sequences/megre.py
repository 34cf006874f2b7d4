"""Multi-echo gradient echo."""

from perk_cli.physics.parameters import T2STAR
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import GradientEchoMs


class MultiEchoGradientEcho(Sequence):
    """exp(−TE / T2*). The steady state is the same at every TE, and part of M0."""

    te_ms: GradientEchoMs

    parameters = (T2STAR,)
    echo_train = True
    nonnegative = True

    def signal(self, tissue: Tissue) -> Array:
        return tissue.decay("T2star", self.te_ms)
