"""Statistics of the maps by region, and against the truth."""

from pathlib import Path

import numpy as np

from perk_cli.estimators.status import Status
from perk_cli.files.images import split_name, stem
from perk_cli.files.text import as_typed, read_table
from perk_cli.physics.tissue import Array
from perk_cli.report.results import Results
from perk_cli.runtime.errors import PerkError

MAX_REGIONS = 5000
"""Fine atlases have about a thousand regions. Many more distinct values suggest an image of integers, given by
mistake."""


def _names(labels: str) -> dict[int, str]:
    path = split_name(labels)[0]
    table = path.with_name(f"{stem(path)}.tsv")
    if not table.is_file():
        return {}
    try:
        rows = [row for _, row in read_table(table, ("index", "label", "name"))]
        return {int(as_typed(row.get("index") or row["label"])): row["name"] for row in rows}
    except (KeyError, ValueError):
        raise PerkError(
            f"{table}: it needs whole numbers under 'index', and a column 'name'. Mend or move it."
        ) from None


def regions(results: Results, labels: str | None) -> list[tuple[int | None, str, Array]]:
    """Each region's label, name and flat indices. With no label map, one region holds the tissue."""
    if labels is None:
        return [(None, "all tissue", np.flatnonzero(results.bright))]
    volume = np.nan_to_num(results.read(labels), posinf=0, neginf=0).ravel()
    whole = np.rint(volume)
    inside = np.flatnonzero(whole)
    inside = inside[np.argsort(whole[inside], kind="stable")]
    values, starts = np.unique(whole[inside], return_index=True)
    if not 0 < len(values) <= MAX_REGIONS or np.abs(volume - whole).max() > 0.01:
        raise PerkError(f"{labels}: not a label map. It needs whole numbers, for 1 to {MAX_REGIONS} regions.")
    names = _names(labels)
    return [
        (int(v), names.get(int(v), f"label {int(v)}"), part)
        for v, part in zip(values, np.split(inside, starts[1:]), strict=True)
    ]


def true_maps(results: Results, folder: Path) -> dict[str, Path]:
    """The files in `folder` that hold the truth of the estimated maps."""
    folder = folder / "truth" if (folder / "truth").is_dir() else folder
    candidates = (
        (name, folder / f"{name}.{form}") for name in results.estimated for form in ("mat", "h5", "nii", "nii.gz")
    )
    if not (found := {name: path for name, path in candidates if path.is_file()}):
        raise PerkError(
            f"{folder}: no true map, such as {results.estimated[1]}.nii.gz, is here. Give perk simulate's truth folder."
        )
    return found


HEADINGS = ("label", "region", "map", "unit", "voxels", "left_out", "mean", "sd", "median")
ERROR_HEADINGS = ("truth", "bias", "rmse")


def region_rows(
    results: Results,
    parts: list[tuple[int | None, str, Array]],
    name: str,
    volume: Array,
    truth: Array | None,
) -> list[list[object]]:
    """Only voxels with status 0 count; `left_out` says how many others the region has."""
    status, flat, true = results.status.ravel(), volume.ravel(), None if truth is None else truth.ravel()
    rows = []
    for label, region, indices in parts:
        kept = indices[status[indices] == Status.FITTED]
        values = flat[kept].astype(np.float64)
        row: list[object] = [
            label,
            region,
            name,
            results.unit(name) or None,
            len(kept),
            len(indices) - len(kept),
        ]
        if kept.size:
            row += [
                float(values.mean()),
                float(values.std(ddof=1)) if kept.size > 1 else None,
                float(np.median(values)),
            ]
        if kept.size and true is not None:
            error = values - true[kept]
            row += [
                float(true[kept].mean(dtype=np.float64)),
                float(error.mean()),
                float(np.sqrt(np.mean(error**2))),
            ]
        rows.append(row)
    return rows
