"""Look-Locker and MOLLI."""

import numpy as np

from perk_cli.physics.acquisition import Frame, all_say, distinct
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

_NAMES = r"molli|look ?locker"
_SHORTEST_BEAT_MS = 300
"""A heart rate of 200. Successive inversions start about 80 ms later each."""

LOOK_LOCKER = Kind(
    "look-locker",
    "a Look-Locker or MOLLI train",
    (
        sign(Rank.NAMED_PREPARATION, type=_NAMES),
        sign(Rank.NAMED_PREPARATION, description=_NAMES),
        sign(Rank.PREPARATION_TIMING, timing=r"TI above TR(?!.*three-dimensional)"),
        sign(Rank.PREPARATION_TIMING, timing=r"inversion", name=r"tfi[23]d|\bb ?tfe|fiesta"),
    ),
)


def _are_shortened(times: list[float]) -> bool:
    """Whether TIs are ShMOLLI's: five a heartbeat apart, and two single ones just after the first."""
    return len(times) == 7 and times[2] - times[0] < _SHORTEST_BEAT_MS < float(np.diff(times[2:]).min())


class _Conventions(InvertedConventions):
    kinds = (LOOK_LOCKER,)
    # Sidecars often show only the readout, and nothing of the preparation.
    describes = (BALANCED, UNSPOILED, SPOILED, GRADIENT_ECHO)
    roughly_describes = (MPRAGE, PREPARED, EPI, INVERSION_RECOVERY)
    family = "Look-Locker"
    varies = ("ti_ms", "tr_ms")  # a gated scan records each beat as its TR
    idle = ("tr_ms",)
    assumed = ("the biases of the correction: MOLLI's T1 is short, by about 9% in muscle, and less at a long T2",)
    left_out = ("motion between the images", "several T1 values in one voxel")

    def doubt(self, frames: list[Frame]) -> str | None:
        times, is_named = distinct(frames, "ti_ms"), all_say(frames, "description", _NAMES)
        has_later_inversions = len(times) > 1 and np.diff(times).min() < _SHORTEST_BEAT_MS
        if has_later_inversions and all_say(frames, "description", "shmolli") and not _are_shortened(times):
            return "it is ShMOLLI, whose later inversions make T1 too short, and its TIs do not show which those are"
        if len(times) > 1 and not is_named and len({frame.series for frame in frames} - {""}) > len(times) / 2:
            return "each TI is a scan of its own, as in MPRAGE, for which this equation does not hold"
        return None

    def unusable(self, frames: list[Frame]) -> tuple[list[Frame], str]:
        times = distinct(frames, "ti_ms")
        late = [frame for frame in frames if _are_shortened(times) and frame.settings.get("ti_ms") in times[1:3]]
        return late, (
            "in ShMOLLI, the second and third inversions come before a long T1 has recovered. "
            "Without them, a T1 under about a quarter of a heartbeat is not measured"
        )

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
