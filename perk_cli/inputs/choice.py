"""Which equation suits a group of files, where what each file is leaves a choice."""

import numpy as np

from perk_cli.inputs.series import Series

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


def best_sequence(usual: str, files: list[Series]) -> tuple[str, str]:
    """The sequence for files that are each a `usual` scan, and what to add to the reason."""
    if usual == "se" and is_one_train(files):
        return "cpmg", ", in one train of echoes"
    return usual, ""
