"""An image set with its motion undone: one transform for each shot, and one resampling of each image."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from perk_cli.files.grid import Grid
from perk_cli.files.thumbnails import thumbnail
from perk_cli.load.image_set import ImageSet
from perk_cli.load.peaks import find_peak
from perk_cli.load.survey import air_of
from perk_cli.motion.registration import Verdict, coarsened, is_still, largest_move, register, working_mm
from perk_cli.motion.rigid import THIN, covered, resampled, rigid_parts
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.findings import finding
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map

_MOST_PICTURES = 3
"""Only the largest motions are pictured, since each adds two thumbnails to the run's record."""
_CLEAR_ENOUGH = 0.35
"""Going by way of another image adds two errors, so it pays only where the frame's own edges are this much weaker."""


class _Images:
    """The images as volumes, each on the grid that it was loaded on."""

    def __init__(self, image_set: ImageSet, grids: list[Grid]) -> None:
        self.image_set, self.grids, self.shape = image_set, grids, image_set.grid.shape3

    def volume(self, row: int) -> Array:
        return self.image_set.images[row][0 : self.grids[row].size].reshape(self.grids[row].shape3, order="F")

    def is_elsewhere(self, row: int) -> bool:
        return self.grids[row] is not self.image_set.grid

    def from_grid(self, row: int) -> Array:
        """From the image set's voxels to this image's, by the headers."""
        return np.linalg.inv(self.grids[row].to_mm) @ self.image_set.grid.to_mm

    def on_grid(self, row: int) -> Array:
        """Its finite magnitude on the image set's grid, good enough to find the motion by."""
        volume = np.nan_to_num(np.abs(self.volume(row)), posinf=0)
        return resampled(volume, self.from_grid(row), self.shape, 1) if self.is_elsewhere(row) else volume

    def contrast(self, row: int) -> float:
        """How much it has to hold on to: the size of its edges, at a scale that leaves out the noise."""
        voxel_mm = self.image_set.grid.voxel_mm
        small = coarsened(self.on_grid(row), voxel_mm, 2 * working_mm(self.shape, voxel_mm))[0]
        return sum(float(np.abs(np.diff(small, axis=axis)).sum(dtype=float)) for axis in range(3))


def _moved(images: _Images, row: int, matrix: Array, threads: int) -> Array:
    """One image through its transform. What it lacks is NaN, and a voxel that touches a clipped one is clipped."""
    volume, matrix, shape = images.volume(row), images.from_grid(row) @ matrix, images.shape
    broken, size = ~np.isfinite(volume), np.abs(volume)
    out = resampled(np.where(broken, 0, volume), matrix, shape, threads=threads)
    if not np.iscomplexobj(out):
        out = np.abs(out) if volume.min() >= 0 else out

    def touching(marked: Array, share: float = 0.02) -> Array | bool:
        return bool(marked.any()) and resampled(marked.astype(np.float32), matrix, shape, 1, threads) > share

    peak = find_peak(size.ravel(order="F"), size.size, images.image_set.origins[row].step)
    if peak.piled:
        clipped = touching(size >= 0.999999 * peak.value) | (np.abs(out) >= peak.value)
        out[clipped] = peak.value * np.sign(out[clipped]) + peak.value * (out[clipped] == 0)
    if np.mean(size == 0) > 0.05:  # a masked image keeps its edge
        out[touching(size == 0, 0.5)] = 0
    out[touching(broken) | ~covered(matrix, volume.shape, shape)] = np.nan
    return out.ravel(order="F")


def _described(grid: Grid, matrix: Array) -> dict[str, Any]:
    """A motion in the grid's world axes, about its centre."""
    translation, rotation = rigid_parts(grid.to_mm @ matrix @ np.linalg.inv(grid.to_mm), grid.centre_mm)
    return {
        "translation_mm": (translation.round(3) + 0).tolist(),
        "rotation_deg": (rotation.round(3) + 0).tolist(),
        "largest_mm": round(float(np.linalg.norm(largest_move(matrix, grid.shape3) * grid.voxel_mm)), 3),
    }


def _verdicts(images: _Images, best: dict[Hashable, int], target: int, threads: int) -> dict[Hashable, Verdict]:
    fixed = images.on_grid(target)

    def one(row: int) -> Verdict:
        if row == target:
            return Verdict("reference", np.eye(4))
        return register(fixed, images.on_grid(row), images.image_set.grid.voxel_mm)

    return dict(zip(best, ordered_map(one, best.values(), threads), strict=True))


def realigned(
    image_set: ImageSet, grids: list[Grid], frame: int, named: bool, threads: int, journal: Journal
) -> ImageSet:
    """All images where image `frame` lies.

    They are registered to it if it is `named` or clear, else to the clearest.
    """
    if sorted(image_set.grid.shape3)[1] < THIN:
        raise PerkError(f"{image_set.labels[frame]}: {image_set.grid} is too small to register. Leave out --register.")
    images, shots = _Images(image_set, grids), [origin.shot for origin in image_set.origins]
    names = [image.name for image in image_set.protocol.images]
    contrast = [images.contrast(row) for row in range(len(shots))]
    members = {shot: [row for row, own in enumerate(shots) if own == shot] for shot in shots}
    best = {shot: max(rows, key=contrast.__getitem__) for shot, rows in members.items()}
    candidates = [row for row in best.values() if not images.is_elsewhere(row)] or [best[shots[frame]]]
    target = clearest = max(candidates, key=contrast.__getitem__)
    if named or contrast[best[shots[frame]]] > _CLEAR_ENOUGH * contrast[target]:
        target = best[shots[frame]]
    verdicts = _verdicts(images, best, target, threads)
    if not named and target != clearest and any(each.state in ("worse", "implausible") for each in verdicts.values()):
        target, verdicts = clearest, _verdicts(images, best, clearest, threads)
    journal.note(f"registered to {names[target]}; the maps, and any mask, lie as {image_set.labels[frame]} does")
    air = None if any(map(images.is_elsewhere, range(len(shots)))) else air_of(image_set)
    moved, motions, before = list(image_set.images), [], {}
    for shot, rows in members.items():
        matrix = verdicts[shot].matrix @ np.linalg.inv(verdicts[shots[frame]].matrix)
        states = {verdicts[shot].state, verdicts[shots[frame]].state}
        still = "moved" not in states or is_still(matrix, images.shape)
        motion = _described(image_set.grid, np.eye(4) if still else matrix)
        motions.append({"images": [names[row] for row in rows], "state": verdicts[shot].state, **motion})
        journal.note(
            f"{names[rows[0]]}: " + ("left as it is" if still else f"moved by up to {motion['largest_mm']:.2f} mm")
        )
        if verdicts[shot].state == "implausible":
            cause = f"{image_set.labels[rows[0]]}: no plausible motion matches it to {image_set.labels[target]}."
            journal.report(finding("not-registered", f"{cause} It is left as it is."))
        if not still:
            before[motion["largest_mm"], best[shot]] = thumbnail(images.on_grid(best[shot]), image_set.grid)
        for row in rows:
            if not still or images.is_elsewhere(row):
                moved[row] = _moved(images, row, np.eye(4) if still else matrix, threads)
    image_set = replace(image_set, images=moved, air=air)
    after = _Images(image_set, [image_set.grid] * len(shots))
    pictures = [
        {"image": names[row], "before": before[size, row], "after": thumbnail(after.on_grid(row), image_set.grid)}
        for size, row in sorted(before, reverse=True)[:_MOST_PICTURES]
    ]
    record: dict[str, Any] = {"reference": names[target], "grid": names[frame], "shots": motions, "pictures": pictures}
    if pictures:
        record["still_picture"] = thumbnail(after.on_grid(best[shots[frame]]), image_set.grid)
    return replace(image_set, registration=record)
