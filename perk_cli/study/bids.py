"""The collections of a BIDS dataset."""

import re
import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from perk_cli.files.sidecars import read_sidecar
from perk_cli.inputs.bids_kappa import UNUSABLE, USABLE, WITHIN_COLLECTION, entities_of, suffix_of, with_kappa
from perk_cli.inputs.collection import Collection, Entities
from perk_cli.inputs.identify import identify
from perk_cli.runtime.errors import PerkError, reading, require_extra
from perk_cli.runtime.options import Study
from perk_cli.study.subjects import chosen_subjects

_FAMILIES = {"VFA": "VFA", "DESS": "VFA", "IRT1": "IRT1", "MESE": "MESE"}


def _without(entities: Entities, key: str) -> Entities:
    return tuple(pair for pair in entities if pair[0] != key)


def _is_unspoiled(path: str) -> bool:
    with suppress(PerkError):  # a broken sidecar is reported when its subject's turn comes
        return identify(read_sidecar(Path(path))).kind.fits in (("dess",), ("bssfp",))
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
            suffix=[*_FAMILIES, *USABLE, *UNUSABLE], extension=[".nii", ".nii.gz"], return_type="filename"
        )
        layout.session.close()
        layout.connection_manager.engine.dispose()
    sessions: dict[Path, list[str]] = defaultdict(list)
    for path in sorted(paths):
        own = dict(entities_of(path))
        if own.get("part", "mag") == "mag" and own.get("sub") in subjects:
            sessions[Path(path).parent.parent].append(path)
    found = []
    for files in sessions.values():
        groups: dict[tuple[Entities, str], list[str]] = defaultdict(list)
        for path in files:
            if suffix_of(path) in _FAMILIES:
                groups[entities_of(path, *WITHIN_COLLECTION), _FAMILIES[suffix_of(path)]].append(path)
        _join_steady_states(groups)
        for (entities, family), images in groups.items():
            several = sum(key[0] == entities for key in groups) > 1
            named = (*_without(entities, "desc"), ("desc", family)) if several else entities
            found.append(with_kappa(Collection(dict(entities)["sub"], named, family, tuple(images)), files))
    return found, sorted(set(subjects) - {collection.subject for collection in found})
