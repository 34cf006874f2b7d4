"""Which equation suits a group of files, where what each file is leaves a choice."""

import numpy as np

from perk_cli.files.series import Series
from perk_cli.sequences.registry import is_built_in

_LEAST_ECHOES = 4


def _values(files: list[Series], key: str) -> list[float]:
    return [each.settings[key] for series in files for each in series.volumes.values() if key in each.settings]


def is_one_train(files: list[Series]) -> bool:
    """Whether spin echoes are successive ones of a train, and enough to fit its stimulated echoes."""
    times = np.unique(_values(files, "te_ms"))
    if len(times) < _LEAST_ECHOES or times[0] <= 0:
        return False
    counts = times / (times[0] / max(1, round(times[0] / np.diff(times).min())))
    if np.abs(counts - counts.round()).max() > 0.05 or np.diff(counts).max() > 2.5:
        return False
    numbers = [series.sidecar.words("SeriesNumber") for series in files]
    if all(numbers):  # a scanner gives each scan its own number
        return len(set(numbers)) < len(_values(files, "te_ms")) / 2
    named = any(series.sidecar.suffix == "MESE" or "echo" in series.sidecar.entities for series in files)
    return named or len(files) == 1 or max(_values(files, "echo"), default=0) > 1


def varies_in_tr(files: list[Series]) -> bool:
    """Whether TR is varied on purpose: there are three or more, or each has the same echoes."""
    echoes: dict[float, set[float | None]] = {}
    for settings in (each.settings for series in files for each in series.volumes.values()):
        echoes.setdefault(settings.get("tr_ms", 0), set()).add(settings.get("te_ms"))
    if not echoes or max(echoes) < 1.5 * min(echoes) or not min(echoes):
        return False
    return len(echoes) > 2 or echoes[min(echoes)] == echoes[max(echoes)]


def best_sequence(usual: str, files: list[Series], alone: bool) -> tuple[str, str]:
    """The sequence for files that are each a `usual` scan, and what to add to the reason.

    Unless they are `alone`, they share M0 with scans of other sequences.
    """
    if usual == "se" and varies_in_tr(files) and is_built_in("vtr"):
        return "vtr", ", at several TRs"
    if usual == "se" and is_one_train(files):
        return "cpmg", ", in one train of echoes"
    only_te = all(len(set(_values(files, key))) < 2 for key in ("flip_deg", "tr_ms", "mt"))
    if usual == "spgr" and alone and only_te and len(set(_values(files, "te_ms"))) > 1 and is_built_in("megre"):
        return "megre", ", at several TEs"
    return usual, ""
