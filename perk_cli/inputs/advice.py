"""What a proposed protocol takes for granted where sidecars are silent. A plug-in gives its own advice."""

from itertools import pairwise
from typing import Any

from perk_cli.inputs.series import Settings
from perk_cli.physics.parameters import INVERSION
from perk_cli.physics.registry import sequence_class
from perk_cli.physics.sequence import Sequence

TYPICAL = {"T1": 1000.0}
"""What is fixed where the scans cannot reveal it, and the others depend on it only weakly."""
_LEFT_OUT = {
    "bssfp": ("off-resonance that is not modelled", "magnetisation transfer", "any error in κ"),
    "cpmg": ("the slice profile", "several T2 values in one voxel"),
    "dess": ("diffusion", "any error in κ"),
    "fisp": ("undersampling artefacts", "the slice profile"),
    "ir": ("the readout's effect on the recovery", "several T1 values in one voxel"),
    "se": ("the stimulated echoes of a train (see cpmg)", "several T2 values in one voxel"),
    "spgr": ("incomplete spoiling, most of all in fluid", "any error in κ"),
}
_ASSUMED = {
    "bssfp": "the off-resonance: taken as 0 (see the parameter off_resonance)",
    "cpmg": "the refocusing angle: taken as 180° (see refocus_deg)",
    "ir": "how fully the pulse inverts: it is estimated from four TIs or more, and else taken as 1",
    "se": "whether the echoes come from one train: if so, --sequence cpmg allows for stimulated echoes",
    "spgr": "how complete the spoiling is: taken as ideal (see spoil_deg)",
}


def assumptions(entry: dict[str, Any]) -> list[str]:
    """What the sidecars behind a scan's entry could not tell, and what was taken instead."""
    name = entry["sequence"]
    if name not in _ASSUMED:
        return sequence_class(name).assumptions(entry)
    found = [_ASSUMED[name]]
    if name == "bssfp" and "phase_cycle_deg" not in entry:
        found.append("the phase cycling: taken as 180° (see phase_cycle_deg)")
    return found


def left_out_of(scan: Sequence) -> tuple[str, ...]:
    """The effects that most often make real images of a sequence depart from its equation."""
    return _LEFT_OUT.get(scan.sequence, ("whatever its plug-in does not model",))


def proposals(scan: Sequence) -> dict[str, float | dict[str, Any]]:
    """Where a scan departs from the usual roles of its parameters: a value to fix, or a prior to estimate in."""
    if scan.sequence == "cpmg":
        return {"T1": 1000.0}
    if scan.sequence == "ir" and len(set(scan.lists["ti_ms"])) >= 4:
        # On the NIST phantom, taking the inversion as perfect makes T1 about 5% too long.
        return {"inversion": {"prior": "uniform", "range": list(INVERSION.usual), "flag_bounds": False}}
    return scan.proposals()


def listed_settings(name: str, volumes: list[Settings]) -> list[Settings]:
    """From the settings of every volume of a sequence, those that the protocol lists: for DESS, the first echoes'."""
    if name != "dess":
        return sequence_class(name).scan_settings(volumes)
    pairs: dict[tuple[float, float], list[Settings]] = {}
    for volume in sorted(volumes, key=lambda each: (each.get("echo", 1), each["te_ms"])):
        pairs.setdefault((volume["flip_deg"], volume["tr_ms"]), []).append(volume)
    return [volume for alike in pairs.values() for volume in alike[: (len(alike) + 1) // 2]]


def implied_settings(entry: dict[str, Any]) -> dict[str, Any]:
    """Settings that follow from the others: the spacing of a train whose first echoes are left out."""
    times = entry.get("te_ms")
    if entry["sequence"] != "cpmg" or not isinstance(times, list):
        return {}
    spacing = min((later - earlier for earlier, later in pairwise(times) if later > earlier), default=times[0])
    return {"spacing_ms": round(times[0] / round(times[0] / spacing), 4)} if spacing < 0.9 * times[0] else {}


def peers(scan: Sequence, scans: tuple[Sequence, ...]) -> tuple[Sequence, ...]:
    """The scans whose echo times could reveal T2* to this one: beside DESS or bSSFP at another TE, T2 serves."""
    return tuple(each for each in scans if each.sequence == scan.sequence)
