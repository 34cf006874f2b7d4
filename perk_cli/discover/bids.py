"""The collections of a BIDS dataset."""

import re
import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from perk_cli.discover.bids_kappa import UNUSABLE, USABLE, WITHIN_COLLECTION, entities_of, suffix_of, with_kappa
from perk_cli.discover.collection import Collection, Entities
from perk_cli.discover.subjects import chosen_subjects
from perk_cli.files.identity import identify
from perk_cli.files.series import natural_key
from perk_cli.files.sidecars import read_sidecar
from perk_cli.runtime.errors import PerkError, reading, require_extra
from perk_cli.runtime.options import Study

FIRST_FAMILIES = ("VFA", "IRT1", "MESE")
"""The first release fitted only these. Others beside them must change neither their names nor the exit status."""
FAMILIES = {name: name for name in (*FIRST_FAMILIES, "MEGRE", "MP2RAGE", "MTS", "MPM")}
FAMILIES |= {"DESS": "VFA", "UNIT1": "MP2RAGE"}
_WITH_PHASE = ("IRT1", "MP2RAGE")


def _without(entities: Entities, key: str) -> Entities:
    return tuple(pair for pair in entities if pair[0] != key)


def _shared_entities(path: str) -> Entities:
    """Those of a file's collection. In MPM and MTS, the acq label starts with the file's weighting."""
    entities = dict(entities_of(path, *WITHIN_COLLECTION))
    if suffix_of(path) in ("MPM", "MTS") and "acq" in entities:
        entities["acq"] = re.sub(r"(?i)^(MTw|PDw|T1w|MTon|MToff)", "", entities["acq"])
    return tuple((key, value) for key, value in entities.items() if value)


def _is_unspoiled(path: str) -> bool:
    with suppress(PerkError):  # a broken sidecar is reported when its subject's turn comes
        return identify(read_sidecar(Path(path))).kind.name in ("dess", "bssfp")
    return False


def _join_steady_states(groups: dict[tuple[Entities, str], list[str]]) -> None:
    """DESS or balanced SSFP under an acq label of its own is fitted with the session's one SPGR collection."""
    steady = [key for key in groups if key[1] == "VFA"]
    if len(steady) < 2:
        return
    unspoiled = {key for key in steady if all(map(_is_unspoiled, groups[key]))}
    for shared in {_without(key[0], "acq") for key in unspoiled}:
        alike = [key for key in steady if _without(key[0], "acq") == shared]
        if len(set(alike) - unspoiled) == 1:
            groups[shared, "VFA"] = [path for key in alike for path in groups.pop(key)]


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
        paths = layout.get(
            suffix=[*FAMILIES, *USABLE, *UNUSABLE], extension=[".nii", ".nii.gz"], return_type="filename"
        )
        layout.session.close()
        layout.connection_manager.engine.dispose()
    sessions: dict[Path, list[str]] = defaultdict(list)
    for path in sorted(paths, key=natural_key):
        own = dict(entities_of(path))
        if (own.get("part", "mag") == "mag" or suffix_of(path) in _WITH_PHASE) and own.get("sub") in subjects:
            sessions[Path(path).parent.parent].append(path)
    found = []
    for files in sessions.values():
        groups: dict[tuple[Entities, str], list[str]] = defaultdict(list)
        for path in files:
            if suffix_of(path) in FAMILIES:
                groups[_shared_entities(path), FAMILIES[suffix_of(path)]].append(path)
        _join_steady_states(groups)
        for (entities, family), images in groups.items():
            rivals = FIRST_FAMILIES if family in FIRST_FAMILIES else FAMILIES
            several = sum(key[0] == entities and key[1] in rivals for key in groups) > 1
            named = (*_without(entities, "desc"), ("desc", family)) if several else entities
            found.append(with_kappa(Collection(dict(entities)["sub"], named, family, tuple(images)), files))
    return found, sorted(set(subjects) - {collection.subject for collection in found})
