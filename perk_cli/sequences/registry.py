"""Sequences by the name that a protocol gives them."""

from perk_cli.physics.schema import SettingError
from perk_cli.physics.sequence import Sequence
from perk_cli.runtime.errors import suggest
from perk_cli.sequences import (
    bssfp,
    cpmg,
    dess,
    fisp,
    ir,
    look_locker,
    megre,
    mp2rage,
    se,
    spgr,
    spin_lock,
    vtr,
)

ENTRY_POINT_GROUP = "perk.sequences"

BUILT_IN: dict[str, type[Sequence]] = {
    "fisp": fisp.Fisp,
    "dess": dess.Dess,
    "bssfp": bssfp.Bssfp,
    "ir": ir.InversionRecovery,
    "cpmg": cpmg.Cpmg,
    "se": se.SpinEcho,
    "spgr": spgr.Spgr,
    "megre": megre.MultiEchoGradientEcho,
    "mp2rage": mp2rage.Mp2rage,
    "look_locker": look_locker.LookLocker,
    "vtr": vtr.VariableTr,
    "spin_lock": spin_lock.SpinLock,
}
RESERVED = ("fisp", "dess", "bssfp", "ir", "cpmg", "se", "spgr")
"""No plug-in could ever have these names. One that has another built-in name may be older, and keeps it."""


def sequence_names() -> list[str]:
    """The built-in sequences, then those of installed plug-ins."""
    from importlib.metadata import entry_points

    return list(dict.fromkeys([*BUILT_IN, *(point.name.lower() for point in entry_points(group=ENTRY_POINT_GROUP))]))


def sequence_class(name: str) -> type[Sequence]:
    """The sequence that an installed package offers under this name, or else the built-in one."""
    if name in RESERVED:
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
    if name in BUILT_IN:
        return BUILT_IN[name]
    raise SettingError(
        f"unknown sequence '{name}'. {suggest(name, sequence_names())} For a plug-in's sequence, install its package.",
        "sequence",
    )


def is_built_in(name: str) -> bool:
    """Whether perk's own sequence has this name here."""
    return name in BUILT_IN and sequence_class(name) is BUILT_IN[name]
