"""Which field map of a BIDS session is a collection's κ."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from perk_cli.discover.collection import Collection, Entities
from perk_cli.files.images import stem
from perk_cli.files.sidecars import bids_entities, read_sidecar
from perk_cli.runtime.errors import PerkError, listing

USABLE = ("TB1map", "TB1AFI", "TB1DAM", "TB1TFL", "TB1RFM")
"""The suffixes that perk takes, the best first."""
UNUSABLE = ("TB1EPI", "TB1SRGE")
WITHIN_COLLECTION = ("flip", "inv", "echo", "part", "mt")
Key = tuple[str, Entities]


def suffix_of(path: str) -> str:
    """The last part of a BIDS name."""
    return stem(Path(path)).split("_")[-1]


def entities_of(path: str, *without: str) -> Entities:
    """As the name spells them: pybids would turn run-01 into a number."""
    return tuple((key, value) for key, value in bids_entities(stem(Path(path))).items() if key not in without)


def _intended(paths: list[str]) -> set[str]:
    """The names, without folder or extension, that these files' IntendedFor lists."""
    names = set()
    for path in paths:
        with suppress(PerkError):  # a broken sidecar is reported when its subject's turn comes
            listed = read_sidecar(Path(path)).fields.get("IntendedFor") or []
            names |= {
                stem(Path(str(each).split(":")[-1])) for each in (listed if isinstance(listed, list) else [listed])
            }
    return names


def _maps(files: list[str]) -> dict[Key, list[str]]:
    """The files of each measurement. Its acq label starts with the role of the file: tr1, tr2, anat or famp."""
    maps: dict[Key, list[str]] = defaultdict(list)
    for path in files:
        entities = dict(entities_of(path, *WITHIN_COLLECTION))
        entities["acq"] = re.sub(r"^(tr[12]|famp|anat)", "", entities.get("acq", ""))
        if suffix_of(path) in (*USABLE, *UNUSABLE):
            maps[suffix_of(path), tuple(sorted(entities.items()))].append(path)
    return maps


def with_kappa(collection: Collection, files: list[str]) -> Collection:
    """The collection with its κ, from the `files` of its session.

    IntendedFor decides first: a map that names these images wins, and one that names only others is never taken. Then
    the same run, the best kind and the same acq decide.
    """
    maps, own = _maps(files), dict(collection.entities)
    names = {stem(Path(image)) for image in collection.images}
    intended = {key: _intended(paths) for key, paths in maps.items()}
    usable = [key for key in maps if key[0] in USABLE]
    candidates = [key for key in usable if intended[key] & names] or [key for key in usable if not intended[key]]
    if not candidates:
        reasons = [f"{Path(maps[key][0]).name} is intended for other images" for key in usable]
        reasons += [
            f"{kind} is not read: make a TB1map from it" for kind in sorted({k for k, _ in maps} & set(UNUSABLE))
        ]
        return replace(collection, no_kappa="; ".join(reasons) or collection.no_kappa)
    candidates = [key for key in candidates if dict(key[1]).get("run") == own.get("run")] or candidates
    best = min(USABLE.index(kind) for kind, _ in candidates)
    candidates = [key for key in candidates if key[0] == USABLE[best]]
    candidates = [key for key in candidates if dict(key[1])["acq"] == own.get("acq", "")] or candidates
    paths = [
        path
        for key in candidates
        for path in maps[key]
        if not dict(entities_of(path)).get("acq", "").startswith("anat")
    ]
    if len(candidates) > 1 or not paths:
        shown = listing(Path(path).name for key in candidates for path in maps[key])
        return replace(
            collection, problem=f"cannot tell which of {shown} is its κ. Say so with IntendedFor in the map's sidecar."
        )
    return replace(collection, kappa=tuple(paths), kappa_kind=USABLE[best])
