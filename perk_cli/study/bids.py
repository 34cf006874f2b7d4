"""The collections of a BIDS dataset."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from perk_cli.files.images import stem
from perk_cli.files.sidecars import read_sidecar
from perk_cli.inputs.collection import Collection, Entities
from perk_cli.runtime.errors import PerkError, listing, reading, require_extra
from perk_cli.runtime.options import Study
from perk_cli.study.subjects import chosen_subjects

_FAMILIES = {"VFA": "VFA", "DESS": "VFA", "IRT1": "IRT1", "MESE": "MESE"}
_FIELD_MAPS = ("TB1map", "TB1AFI", "TB1DAM", "TB1TFL")
_WITHIN_COLLECTION = ("flip", "inv", "echo", "part")


def _entities(path: str) -> dict[str, str]:
    """As the name spells them: pybids would turn run-01 into a number."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", stem(Path(path))))


def _suffix(path: str) -> str:
    return stem(Path(path)).split("_")[-1]


def _without(entities: dict[str, str] | Entities, *keys: str) -> Entities:
    return tuple((key, value) for key, value in dict(entities).items() if key not in keys)


def _metadata(path: str, key: str) -> str:
    with suppress(PerkError):  # a broken sidecar is reported when its subject's turn comes
        return str(read_sidecar(Path(path)).fields.get(key, ""))
    return ""


def _join_dess(groups: dict[tuple[Entities, str], list[str]]) -> None:
    """DESS scans under an acq- label of their own are fitted with the session's one SPGR collection."""
    steady = [key for key in groups if key[1] == "VFA"]
    if len(steady) < 2:
        return
    dess = {
        key
        for key in steady
        if all("DESS" in (_suffix(p), _metadata(p, "PulseSequenceType").upper()) for p in groups[key])
    }
    for shared in {_without(key[0], "acq") for key in dess}:
        alike = [key for key in steady if _without(key[0], "acq") == shared]
        if len(set(alike) - dess) == 1:
            groups[shared, "VFA"] = [path for key in alike for path in groups.pop(key)]


def _with_kappa(collection: Collection, field_maps: list[str]) -> Collection:
    """The session's best kind of map; of several, the one intended for these images, or of their run or acq."""
    kind = next((kind for kind in _FIELD_MAPS if any(_suffix(path) == kind for path in field_maps)), None)
    if kind is None:
        return collection
    sets: dict[Entities, list[str]] = defaultdict(list)
    for path in field_maps:
        entities = _entities(path)
        if _suffix(path) == kind and not (kind == "TB1TFL" and entities.get("acq", "").startswith("anat")):
            rest = re.sub(r"^(tr[12]|famp)", "", entities.get("acq", ""))
            sets[_without(entities | {"acq": rest}, *_WITHIN_COLLECTION)].append(path)
    own, names = dict(collection.entities), [Path(image).name for image in collection.images]
    tests: list[Callable[[Entities], bool]] = [
        lambda key: any(name in _metadata(path, "IntendedFor") for path in sets[key] for name in names),
        lambda key: dict(key).get("run") == own.get("run"),
        lambda key: dict(key).get("acq", "") == own.get("acq", ""),
    ]
    candidates = list(sets)
    for test in tests:
        candidates = [key for key in candidates if len(candidates) == 1 or test(key)] or candidates
    if len(candidates) != 1:
        shown = listing(Path(path).name for path in field_maps if _suffix(path) == kind)
        return replace(
            collection,
            problem=f"cannot tell which of {shown} is its κ. Say so with IntendedFor in the map's sidecar.",
        )
    return replace(collection, kappa=tuple(sets[candidates[0]]), kappa_kind=kind)


def bids_collections(study: Study) -> tuple[list[Collection], list[str]]:
    """The collections of this run's subjects, and the subjects that have none."""
    require_extra("bids", "Reading a BIDS dataset")
    root = study.bids_dir.absolute()
    subjects = chosen_subjects(sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir()), study)
    if not subjects:
        return [], []
    with reading(root, "BIDS dataset", "Check it with the BIDS validator."), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from bids import BIDSLayout, BIDSLayoutIndexer

        # Only names are indexed: sidecars are read with each subject, so that a broken one fails it alone.
        others = re.compile(rf"^/(?!sub-(?:{'|'.join(map(re.escape, subjects))})(?:/|$)).|/\.|\.json$")
        layout = BIDSLayout(
            root,
            validate=False,
            indexer=BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[others]),
        )
        paths = layout.get(suffix=[*_FAMILIES, *_FIELD_MAPS], extension=[".nii", ".nii.gz"], return_type="filename")
        layout.session.close()
        layout.connection_manager.engine.dispose()
    sessions: dict[Path, list[str]] = defaultdict(list)
    for path in sorted(paths):
        if _entities(path).get("part", "mag") == "mag" and _entities(path).get("sub") in subjects:
            sessions[Path(path).parent.parent].append(path)
    found = []
    for files in sessions.values():
        groups: dict[tuple[Entities, str], list[str]] = defaultdict(list)
        for path in files:
            if _suffix(path) in _FAMILIES:
                groups[_without(_entities(path), *_WITHIN_COLLECTION), _FAMILIES[_suffix(path)]].append(path)
        _join_dess(groups)
        for (entities, family), images in groups.items():
            several = sum(key[0] == entities for key in groups) > 1
            named = (*_without(entities, "desc"), ("desc", family)) if several else entities
            found.append(_with_kappa(Collection(dict(entities)["sub"], named, family, tuple(images)), files))
    return found, sorted(set(subjects) - {collection.subject for collection in found})
