"""Sequences by the name that a protocol gives them."""

from perk_cli.physics.schema import SettingError
from perk_cli.physics.sequence import Sequence
from perk_cli.physics.sequences import bssfp, cpmg, dess, fisp, ir, se, spgr
from perk_cli.runtime.errors import suggest

ENTRY_POINT_GROUP = "perk.sequences"

BUILT_IN: dict[str, type[Sequence]] = {
    "fisp": fisp.Fisp,
    "dess": dess.Dess,
    "bssfp": bssfp.Bssfp,
    "ir": ir.InversionRecovery,
    "cpmg": cpmg.Cpmg,
    "se": se.SpinEcho,
    "spgr": spgr.Spgr,
}


def sequence_names() -> list[str]:
    """The built-in sequences, then those of installed plug-ins."""
    from importlib.metadata import entry_points

    return [*BUILT_IN, *(point.name.lower() for point in entry_points(group=ENTRY_POINT_GROUP))]


def sequence_class(name: str) -> type[Sequence]:
    """A built-in sequence, or else one that an installed package offers."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    from importlib.metadata import entry_points

    for point in entry_points(group=ENTRY_POINT_GROUP):
        if point.name.lower() == name:
            try:
                found = point.load()
                if not issubclass(found, Sequence):
                    raise TypeError("it is not a subclass of perk_cli.plugin.Sequence")
            except Exception as error:
                message = f"the plug-in {point.value} does not load ({error}). Mend or reinstall it."
                raise SettingError(message, "sequence") from error
            return found
    raise SettingError(
        f"unknown sequence '{name}'. {suggest(name, sequence_names())} For a plug-in's sequence, install its package.",
        "sequence",
    )
