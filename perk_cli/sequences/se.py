"""Spin echo with ideal refocusing."""

from perk_cli.physics.parameters import T2
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Milliseconds


class SpinEcho(Sequence):
    """exp(−TE / T2). T1 weighting is the same at every TE, and part of M0."""

    te_ms: Milliseconds

    parameters = (T2,)
    echo_train = True
    nonnegative = True

    def signal(self, tissue: Tissue) -> Array:
        return tissue.decay("T2", self.te_ms)
