"""What a proposed protocol takes for granted where sidecars are silent. A plug-in gives its own advice."""

from typing import Any

from perk_cli.physics.parameters import INVERSION
from perk_cli.physics.registry import sequence_class
from perk_cli.physics.sequence import Sequence

Settings = dict[str, float]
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
