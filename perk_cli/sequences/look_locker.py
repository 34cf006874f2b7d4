"""Look-Locker and MOLLI."""

import numpy as np

from perk_cli.physics.acquisition import Frame
from perk_cli.physics.parameters import B_OVER_A, INVERSION, T1
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.sequences.base import Proposals
from perk_cli.sequences.bssfp import BALANCED
from perk_cli.sequences.inverted import Inverted, InvertedConventions
from perk_cli.sequences.ir import INVERSION_RECOVERY
from perk_cli.sequences.kinds import Kind, Rank, sign
from perk_cli.sequences.other_scans import EPI, MPRAGE, PREPARED
from perk_cli.sequences.readouts import (
    GRADIENT_ECHO,
    UNSPOILED,
)
from perk_cli.sequences.spgr import SPOILED

LOOK_LOCKER = Kind(
    "look-locker",
    "a Look-Locker or MOLLI train",
    (
        sign(Rank.NAMED_PREPARATION, type=r"molli|look ?locker"),
        sign(Rank.NAMED_PREPARATION, description=r"molli|look ?locker"),
        sign(Rank.PREPARATION_TIMING, timing=r"TI above TR"),
        sign(Rank.PREPARATION_TIMING, timing=r"inversion", name=r"tfi[23]d|\bb ?tfe|fiesta"),
    ),
)


class _Conventions(InvertedConventions):
    kinds = (LOOK_LOCKER,)
    # Sidecars often show only the readout, and nothing of the preparation.
    describes = (BALANCED, UNSPOILED, SPOILED, GRADIENT_ECHO)
    roughly_describes = (MPRAGE, PREPARED, EPI, INVERSION_RECOVERY)
    family = "Look-Locker"
    varies = ("ti_ms",)
    assumed = ("the biases of the correction: MOLLI's T1 is short, by about 9% in muscle, and less at a long T2",)
    left_out = ("motion between the images", "several T1 values in one voxel")

    def keeps_trains_apart(self, trains: list[Frame], every: list[Frame]) -> bool:
        return True


class LookLocker(Inverted):
    """A − B exp(−TI / T1*), with the correction T1 = T1* (B / A − 1) / e, where e is `inversion`. M0 is (B − A) / e."""

    parameters = (T1, B_OVER_A, INVERSION)
    conventions = _Conventions()
    local_minima = ("T1", "b_over_a")

    def signal(self, tissue: Tissue) -> Array:
        ratio = tissue["b_over_a"]
        shortening = (ratio - 1) / tissue["inversion"]
        return (1 - ratio * np.exp(tissue.exponent("T1", self.ti_ms) * shortening)) / shortening

    def proposals(self) -> Proposals:
        return {"b_over_a": {"prior": "loguniform", "range": list(B_OVER_A.usual)}}
