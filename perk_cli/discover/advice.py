"""What a proposed protocol takes for granted where sidecars are silent. A plug-in gives its own advice."""

from itertools import pairwise
from typing import Any

import numpy as np

from perk_cli.discover.choice import is_one_train
from perk_cli.discover.grouping import Member
from perk_cli.files.identity import UNI
from perk_cli.files.series import Settings
from perk_cli.load.parts import has_sign
from perk_cli.physics.parameters import DIFFUSIVITY, INVERSION
from perk_cli.physics.sequence import Sequence
from perk_cli.runtime.findings import Finding, finding
from perk_cli.runtime.options import Hints
from perk_cli.sequences.registry import is_built_in, sequence_class

TYPICAL = {"T1": 1000.0}
"""What is fixed where the scans cannot reveal it, and the others depend on it only weakly."""
_LEFT_OUT = {
    "bssfp": ("off-resonance that is not modelled", "magnetisation transfer", "any error in κ"),
    "cpmg": ("the shape of the pulses (see slice_profile)", "several T2 values in one voxel"),
    "dess": ("diffusion (see spoiler_mt_per_m)", "any error in κ"),
    "fisp": ("undersampling artefacts", "the slice profile"),
    "ir": ("the readout's effect on the recovery", "several T1 values in one voxel"),
    "megre": ("fat and water at TEs that are not in phase", "field gradients across the voxel"),
    "mp2rage": ("the TE of the first inversion", "any error in κ or in the inversion"),
    "look_locker": ("motion between the images", "several T1 values in one voxel"),
    "vtr": ("pulses that miss 90° and 180°", "a train of echoes (see train_ms)"),
    "spin_lock": ("off-resonance and B1 errors during the lock", "several T1ρ values in one voxel"),
    "se": ("the stimulated echoes of a train (see cpmg)", "several T2 values in one voxel"),
    "spgr": ("incomplete spoiling, most of all in fluid", "any error in κ"),
}
_WITHOUT_DIFFUSION = {
    "dess": "and T2 of white matter is 3% too short at 47 mT/m·ms and 25% at 156; of fluid far more",
    "spgr": "and the correction for incomplete spoiling is too large, most of all in fluid",
}
_ASSUMED = {
    "bssfp": "the off-resonance: taken as 0 (see the parameter off_resonance)",
    "cpmg": "the pulses: sincs unless the scan is 3-D (see slice_profile), at one refocusing angle (refocus_deg)",
    "ir": "how fully the pulse inverts: it is estimated from four TIs or more, and else taken as 1",
    "look_locker": "the biases of the correction: MOLLI's T1 is short, by about 9% in muscle, and less at a long T2",
    "megre": "whether fat is present: it is taken as absent, or in phase at every TE",
    "mp2rage": "how fully the pulse inverts: taken as 0.96; and any partial Fourier (see shots)",
    "spin_lock": "whether every image has the same lock amplitude, as it must",
    "vtr": "the length of any train of echoes, as in RARE (see train_ms)",
    "se": "whether the echoes come from one train: if so, --sequence cpmg allows for stimulated echoes",
    "spgr": "how complete the spoiling is: taken as ideal (see spoil_deg)",
}


def assumptions(entry: dict[str, Any]) -> list[str]:
    """What the sidecars behind a scan's entry could not tell, and what was taken instead."""
    name = entry["sequence"]
    found = [_ASSUMED[name]] if name in _ASSUMED and is_built_in(name) else sequence_class(name).assumptions(entry)
    if "mt" in entry:
        found.append("the receive field, which stays in M0; nor is MTsat corrected for its own dependence on κ")
    if "spoiler_ms" not in entry and (name == "dess" or "spoil_deg" in entry):
        found.append(
            "the spoiler gradient: look up its amplitude and duration on the scanner, "
            "and give them as spoiler_mt_per_m "
            f"and spoiler_ms. Without them diffusion is neglected, {_WITHOUT_DIFFUSION[name]}"
        )
    if name == "bssfp" and "phase_cycle_deg" not in entry:
        found.append("the phase cycling: taken as 180° (see phase_cycle_deg)")
    return found


def left_out_of(scan: Sequence) -> tuple[str, ...]:
    """The effects that most often make real images of a sequence depart from its equation."""
    return _LEFT_OUT.get(scan.sequence, ("whatever its plug-in does not model",))


def _nuisance(low: float, high: float) -> dict[str, Any]:
    """The prior of a parameter that is estimated only to free the others."""
    return {"prior": "uniform", "range": [low, high], "flag_bounds": False}


def proposals(scan: Sequence, hints: Hints) -> dict[str, float | dict[str, Any]]:
    """Where a scan departs from the usual roles of its parameters: a value to fix, or a prior to estimate in."""
    if not is_built_in(scan.sequence):
        return scan.proposals()
    if scan.sequence == "mp2rage":
        return {"inversion": 0.96, "T1": {"prior": "loguniform", "range_ms": [100, 6000]}}
    if scan.sequence == "cpmg":
        # With hard pulses, an angle above 180° gives the echoes of one as far below.
        top = 1.4 if scan.slice_profile else round(min(1.5, 0.99 * 180 / np.max(dict(scan)["refocus_deg"])), 2)
        return {"T1": 1000.0} | ({} if hints.has_kappa else {"kappa": _nuisance(0.4, top)})
    if scan.sequence == "ir" and len(set(scan.lists["ti_ms"])) >= 4:
        # On the NIST phantom, taking the inversion as perfect makes T1 about 5% too long.
        return {"inversion": _nuisance(*INVERSION.usual)}
    if DIFFUSIVITY in scan.depends_on:
        return {"diffusivity": 1.0}
    return scan.proposals()


def guessed_values(fixed: dict[str, float], hints: Hints, label: str) -> list[Finding]:
    """A warning for each fixed value that is only typical, and matters."""
    if "diffusivity" not in fixed.keys() - hints.fix.keys():
        return []
    cause = f"{label}: the diffusivity is taken as 1 µm²/ms. Brain has about 0.8, cartilage 1.3 and free water 3."
    return [finding("assumed-value", cause)]


def stated_settings(name: str, members: list[Member]) -> dict[str, Any]:
    """Settings of a whole scan that its files and their first sidecar show."""
    sidecar, stated = members[0].series.sidecar, dict[str, Any]()
    if not is_built_in(name):
        return stated
    if "signed" in sequence_class(name).model_fields and any(has_sign(each.series, each.partner) for each in members):
        stated["signed"] = True
    if name == "mp2rage":
        shots = sidecar.numbers("NumberShots")
        stated |= {"shots": shots if len(shots) > 1 else shots[0]} if sum(shots) > 1 else {}
        stated |= {"uni_only": True} if members[0].series.part == UNI else {}
    if name == "vtr":
        first_tr = next(iter(members[0].series.volumes.values())).settings.get("tr_ms")
        alike = [
            m.series for m in members if all(v.settings.get("tr_ms") == first_tr for v in m.series.volumes.values())
        ]
        if is_one_train(alike):
            stated["train_ms"] = max(each.settings["te_ms"] for series in alike for each in series.volumes.values())
    if name == "cpmg":
        # Siemens records the refocusing angle as the flip angle, and GE and Philips the excitation's 90°.
        angle = sidecar.number("RefocusFlipAngle") or sidecar.number("FlipAngle") or 180
        stated |= {"refocus_deg": angle} if 100 <= angle < 180 else {}
        stated |= {} if sidecar.words("MRAcquisitionType") == "3d" else {"slice_profile": {"time_bandwidth": 2}}
    area, seconds = sidecar.number("SpoilingGradientMoment"), sidecar.number("SpoilingGradientDuration")
    if name == "dess" and area and seconds:
        stated |= {"spoiler_mt_per_m": area / seconds, "spoiler_ms": 1000 * seconds}
    return stated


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
