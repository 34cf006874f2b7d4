"""Everything that headers and sidecars can settle, before the images are read."""

import math
from dataclasses import dataclass
from pathlib import Path

from perk_cli.files.grid import Grid, Reorientation, reorientation
from perk_cli.files.images import open_volume, read_volumes, require_same_voxels, split_name
from perk_cli.files.source import Source
from perk_cli.inputs.matching import Match, match_images
from perk_cli.inputs.opening import open_volumes
from perk_cli.physics.signal_model import SignalModel, standard_name
from perk_cli.runtime.errors import PerkError, listing, suggest
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import AUTO, Inputs


@dataclass(frozen=True)
class Plan:
    """`turns` says how each file stores the first image's voxels; a known map without one is resampled."""

    protocol: SignalModel
    inputs: Inputs
    matches: list[Match]
    gains: list[float]
    known: dict[str, Source | float]
    mask: Source | None
    turns: dict[Source, Reorientation]
    files: list[Path]

    @property
    def reference(self) -> Source:
        """The first image's file, whose grid the outputs take."""
        return self.matches[0].volume.source

    @property
    def grid(self) -> Grid:
        return self.reference.grid


def flag_for(name: str) -> str:
    """The option that gives the known parameter `name`."""
    return "--kappa" if name == "kappa" else f"--known {name}"


def _number(text: str) -> float | None:
    try:
        return None if Path(text).is_file() else float(text)
    except ValueError:
        return None


def _uniform(name: str) -> float | None:
    """A map's value, if it has only one."""
    volume = read_volumes(open_volume(name))
    return float(f"{volume.max():.7g}") if volume.min() == volume.max() else None


def needed_known(protocol: SignalModel, given: dict[str, float | None], journal: Journal) -> list[str]:
    """Refuse a known parameter that is missing, or that would be ignored. A map is `given` as None."""
    for name, value in given.items():
        if name in protocol.known:
            low, high = protocol.known[name].support
            if value is not None and not low <= value <= high:
                raise PerkError(
                    f"{flag_for(name)} {value:g} is outside the protocol's range, {low:g} to {high:g}. Widen it."
                )
        elif name in protocol.latent:
            journal.warn(
                f"{flag_for(name)} is not used: this protocol estimates {name}. To use it, list it under 'known'."
            )
        elif name == "kappa" and name not in protocol.parameters:
            journal.note("--kappa is not used: these scans do not depend on κ")
        elif name not in protocol.parameters:
            raise PerkError(
                f"--known {name}: no scan depends on it. {suggest(name, protocol.known or protocol.parameters)}"
            )
        elif value is None or value != protocol.constants.get(name):
            raise PerkError(
                f"{flag_for(name)} would be ignored: the protocol does not list {name} under 'known'. "
                "Add it there, or leave the flag out."
            )
    for name in protocol.known:
        if name not in given:
            remedy = (
                "--kappa FILE, or --kappa 1 to take the nominal angles" if name == "kappa" else f"--known {name}=FILE"
            )
            raise PerkError(f"this protocol needs a map of {name}. Pass {remedy}.")
    if "kappa" in protocol.constants:
        journal.note(f"no κ map: κ = {protocol.constants['kappa']:g} everywhere")
    return list(protocol.known)


def _gains(protocol: SignalModel, given: dict[str, float]) -> list[float]:
    by_name = {name.lower(): gain for name, gain in given.items()}
    choices = {name.lower() for image in protocol.images for name in (image.name, image.scan)}
    for name in by_name.keys() - choices:
        raise PerkError(f"--gain {name}: no such image or scan. {suggest(name, sorted(choices))}")
    return [by_name.get(image.name.lower(), by_name.get(image.scan.lower(), 1.0)) for image in protocol.images]


def _warn_of_sidecars(matches: list[Match], corrected: bool, journal: Journal) -> None:
    for scan in dict.fromkeys(match.image.scan for match in matches):
        for key in ("tr_ms", "te_ms"):
            unstated = [m for m in matches if m.image.scan == scan and m.image.settings and key not in m.image.settings]
            values = sorted({m.volume.acquisition.settings.get(key) or 0.0 for m in unstated} - {0.0})
            if values and values[-1] > 1.01 * values[0]:
                journal.warn(
                    f"the sidecars of {scan} differ in {key} ({listing(f'{v:g}' for v in values)}), which the protocol "
                    "takes as equal. The maps are biased unless that has no effect on the signal."
                )
    displayed, slopes = [], set()
    for volume in (match.volume for match in matches):
        if slope := volume.sidecar.number("PhilipsScaleSlope"):
            slopes.add(slope)
            precise = volume.sidecar.number("UsePhilipsFloatNotDisplayScaling")
            if not (math.isclose(volume.source.slope * slope, 1, rel_tol=1e-3) if precise is None else precise):
                displayed.append(volume.label)
    if len(slopes) > 1 and displayed and not corrected:
        journal.warn(
            f"{listing(displayed)}: PhilipsScaleSlope differs between the files, and they hold display values, "
            "so their gains differ. Convert again with dcm2niix -p y, "
            "or give each image --gain NAME=RescaleSlope×ScaleSlope."
        )


def _open_early(name: str) -> Source | None:
    """A file of another flag, so that --images can leave it out. A container's array may need the grid first."""
    try:
        return open_volume(name)
    except PerkError:
        if split_name(name)[0].suffix.lower() in (".h5", ".hdf5", ".mat"):
            return None
        raise


def make_plan(protocol: SignalModel, inputs: Inputs, journal: Journal) -> Plan:
    """Open the headers and sidecars, match files to images, and align the grids."""
    given = {standard_name(name, protocol.parameters): text for name, text in inputs.known.items()}
    if inputs.kappa is not None and given.setdefault("kappa", inputs.kappa) != inputs.kappa:
        raise PerkError("κ is given twice, by --kappa and by --known. Keep one.")
    numbers = {name: _number(text) for name, text in given.items()}
    if numbers.get("kappa") is not None and inputs.kappa_scale:
        raise PerkError("--kappa-scale applies to a map. Give a single κ as a ratio, such as --kappa 0.95.")
    idle = {name: _uniform(given[name]) for name in protocol.constants.keys() & given if numbers[name] is None}
    used = needed_known(protocol, numbers | idle, journal)
    gains = _gains(protocol, inputs.gain)
    mask_name = None if inputs.mask == AUTO else inputs.mask
    flagged = [
        *(text for name, text in given.items() if numbers[name] is None),
        *([mask_name] if mask_name else []),
    ]
    early = {name: _open_early(name) for name in flagged}

    opened = open_volumes(inputs, len(protocol.images), filter(None, early.values()), journal)
    matches = match_images(protocol.images, opened, journal)
    _warn_of_sidecars(matches, bool(inputs.gain), journal)
    reference = matches[0].volume.source
    others = {name: source or open_volume(name, reference.grid) for name, source in early.items()}
    mask = others[mask_name] if mask_name else None
    aligned = dict.fromkeys([*(match.volume.source for match in matches), *([mask] if mask else [])])
    turns = {source: require_same_voxels(reference, source) for source in aligned}
    known: dict[str, Source | float] = {}
    for name in used:
        number = numbers[name]
        if number is not None:
            known[name] = number
            continue
        known[name] = source = others[given[name]]
        if mask and source.identity == mask.identity:
            raise PerkError(f"{source.label}: given both as the mask and as {flag_for(name)}. Correct one.")
        if turn := reorientation(reference.grid, source.grid):
            turns[source] = turn
        elif source.affine is None or reference.affine is None:
            raise PerkError(
                f"{source.label} ({source.grid}) is not on the grid of {reference.label} ({reference.grid}), and "
                "without both positions it cannot be resampled. Save it with the images' shape."
            )
        else:
            journal.note(f"{source.label} is resampled to the images' grid")
    if unplaced := [s.label for s in turns if (s.affine is None) != (reference.affine is None)]:
        journal.note(f"{listing(unplaced)}: only one of it and {reference.label} states a position; matched by shape")
    files = [*opened.files, *(path for source in others.values() for path in source.files)]
    return Plan(protocol, inputs, matches, gains, known, mask, turns, files)


def named_files(inputs: Inputs) -> list[Path]:
    """The files that the command line names as inputs."""
    return [split_name(name)[0] for name in (*inputs.images, inputs.kappa, inputs.mask, *inputs.known.values()) if name]
