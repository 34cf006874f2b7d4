"""Where a known map lies among the images, when their headers speak of different spaces."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.spatialimages import HeaderDataError

from perk_cli.files.grid import Grid, reorientation, unit_mm
from perk_cli.files.source import Source
from perk_cli.runtime.findings import Finding, finding

_SCANNER, _FIRST_TEMPLATE = 1, 3
"""NIFTI_XFORM_SCANNER_ANAT and NIFTI_XFORM_TALAIRACH of nifti1.h. Higher codes are templates too, and 2 is only aligned
to something."""
_MANY_TIMES = 4.5
"""A wrong unit scales a map by 10 or more, and this is about half of that. Much lower would doubt a whole head's map
beside a small field of view."""


@dataclass(frozen=True)
class Placement:
    """The grids of the images and of a map, in one space. `doubt` says if that may not hold."""

    images: Grid
    map: Grid
    doubt: Finding | None = None


def _code(grid: Grid) -> int:
    return 0 if grid.header is None else int(grid.header["sform_code"] or grid.header["qform_code"])


def _as_scanned(grid: Grid) -> Grid | None:
    """The grid by its qform, if that is the scanner's and the sform has since been moved."""
    if grid.header is None or grid.header["qform_code"] != _SCANNER or grid.header["sform_code"] <= 0:
        return None
    try:
        affine = grid.header.get_qform()
    except (ValueError, HeaderDataError):
        return None
    affine[:3] *= unit_mm(grid.header)
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e8:
        return None
    scanned = replace(grid, affine=affine)
    return None if reorientation(grid, scanned) else scanned


def _odd_scale(images: Grid, other: Grid, label: str) -> Finding | None:
    """By the two longest sides, since a slab is thin beside any map."""
    own, theirs = (np.sort(grid.voxel_mm * grid.shape3)[1:] for grid in (images, other))
    ratios = theirs / own
    if ratios.min() < _MANY_TIMES and ratios.max() > 1 / _MANY_TIMES:
        return None
    return finding("map-scale", f"{label} ({other}) spans {ratios[1]:.3g} times the images' field of view ({images}).")


def place(reference: Source, source: Source) -> Placement:
    """Choose the forms of the two headers that share a space.

    A map whose sform alone was moved has been registered to the images, and is taken at its word. Where the images'
    sform alone was moved, or only one file is in a template's space, the scanner's forms relate them.
    """
    images, other = reference.grid, source.grid
    if reorientation(images, other) or images.affine is None or other.affine is None:
        return Placement(images, other)
    images_before, other_before = _as_scanned(images), _as_scanned(other)
    if images_before and not other_before:
        if _code(images) >= _FIRST_TEMPLATE > _code(other) or reorientation(images_before, other):
            return Placement(images_before, other)
    elif other_before and not images_before and _code(other) >= _FIRST_TEMPLATE > _code(images):
        return Placement(images, other_before)
    one_in_template = (_code(images) >= _FIRST_TEMPLATE) != (_code(other) >= _FIRST_TEMPLATE)
    left_behind = images_before and not other_before and _code(other) == _SCANNER
    if one_in_template or left_behind:
        cause = (
            f"{source.label} (space code {_code(other)}) is resampled by the sforms, but {reference.label} "
            f"(code {_code(images)}) has been moved to another space, so the map may lie in the wrong place."
        )
        return Placement(images, other, finding("map-space", cause))
    return Placement(images, other, _odd_scale(images, other, source.label))
