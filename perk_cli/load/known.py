"""Which known parameters a run is given, and whether the protocol takes them."""

from pathlib import Path

from perk_cli.files.images import open_volume, read_volumes
from perk_cli.physics.signal_model import SignalModel
from perk_cli.runtime.errors import PerkError, suggest
from perk_cli.runtime.findings import finding
from perk_cli.runtime.journal import Journal


def as_number(text: str) -> float | None:
    """The number that an option gives in place of a file, if it is one."""
    try:
        return None if Path(text).is_file() else float(text)
    except ValueError:
        return None


def uniform_value(name: str) -> float | None:
    """A map's value, if it has only one."""
    volume = read_volumes(open_volume(name))
    return float(f"{volume.max():.7g}") if volume.min() == volume.max() else None


def needed_known(protocol: SignalModel, given: dict[str, float | None], journal: Journal) -> list[str]:
    """Refuse a known parameter that is missing, or that would be ignored. A map is `given` as None."""
    for name, value in given.items():
        if name in (protocol.whole_scan or ()) and value is None:
            raise PerkError(f"{name} is one number for the whole scan. Give that number, not a map.")
        if name in protocol.given:
            low, high = protocol.given[name].support
            if value is not None and not low <= value <= high:
                raise PerkError(f"{name} = {value:g} is outside the protocol's range, {low:g} to {high:g}. Widen it.")
        elif name in protocol.latent:
            journal.report(finding("unused-input", f"the given {name} is not used: this protocol estimates it."))
        elif name == "kappa" and name not in protocol.parameters:
            journal.note("--kappa is not used: these scans do not depend on κ")
        elif name not in protocol.parameters:
            raise PerkError(
                f"{name} is given as known, but no scan depends on it. "
                f"{suggest(name, protocol.known or protocol.parameters)}"
            )
        elif value is None or value != protocol.constants.get(name):
            raise PerkError(
                f"the given {name} would be ignored: the protocol does not list it under 'known'. "
                "Add it there, or do not give it."
            )
    for name in protocol.known:
        if name not in given:
            remedy = (
                "--kappa FILE, or --kappa 1 to take the nominal angles" if name == "kappa" else f"--known {name}=FILE"
            )
            raise PerkError(
                f"this protocol needs a map of {name}. Pass {remedy}. In a manifest, give it in the column "
                f"{'kappa' if name == 'kappa' else f'known_{name}'}."
            )
    if "kappa" in protocol.constants:
        journal.note(f"no κ map: κ = {protocol.constants['kappa']:g} everywhere")
    return [name for name in protocol.given if name in given]
