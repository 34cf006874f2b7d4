"""The parts of a BIDS file's name."""

from pathlib import Path

from perk_cli.files.images import stem
from perk_cli.files.sidecars import bids_entities

Entities = tuple[tuple[str, str], ...]
WITHIN_COLLECTION = ("flip", "inv", "echo", "part", "mt")
"""The entities that tell apart the files of one measurement."""


def suffix_of(path: Path) -> str:
    """The last part of the name."""
    return stem(path).split("_")[-1]


def entities_of(path: Path, *without: str) -> Entities:
    """The entities as the name spells them, so that run-01 stays 01."""
    return tuple((key, value) for key, value in bids_entities(stem(path)).items() if key not in without)
