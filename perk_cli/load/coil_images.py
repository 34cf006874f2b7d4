"""Multi-coil files into combined images, tile by tile through a scratch file."""

from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from perk_cli.files.grid import Reorientation
from perk_cli.files.images import Convert, read_into
from perk_cli.files.source import Source
from perk_cli.files.stores import Storage, Store
from perk_cli.load.lineup import Lineup
from perk_cli.load.survey import spread
from perk_cli.physics.coils import RUN, combine, plan_combination
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.findings import finding
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map, spans

TILE_BYTES = 12e6
"""Combining a tile takes about ten times its size, in each thread. Smaller tiles spend more of their work on the
margins that they share."""


def _spill(lineup: Lineup, disk: Storage) -> list[list[Store]]:
    """Every coil of every image, as a volume on disk."""
    coils, stores = lineup.reference.coils, []
    targets: dict[Source, dict[int, tuple[Store, Convert]]] = {}
    for match, gain in zip(lineup.matches, lineup.gains, strict=True):
        source = match.volume.source
        if source.coils != coils or lineup.turns.get(source) != Reorientation():
            raise PerkError(
                f"{source.label}: it differs from {lineup.reference.label} in its "
                f"coils ({source.coils} and {coils}), or in "
                "how it is stored. Give all scans with the same coils, on one grid."
            )
        stores.append([disk.new(lineup.grid.size, np.complex64) for _ in range(coils)])
        for coil, store in enumerate(stores[-1]):
            convert = partial(np.multiply, np.float32(1 / gain))
            targets.setdefault(source, {})[match.volume.index * coils + coil] = store, convert
    for source, wanted in targets.items():
        read_into(source, wanted, lineup.grid, Reorientation())
    return stores


def read_combined(lineup: Lineup, images: list[Store], scratch: Path, threads: int, journal: Journal) -> None:
    """Fill `images` with the combination of each one's coils."""
    x, y, z = shape = lineup.grid.shape3
    window = tuple(1 if count < 5 else 5 if min(shape) >= 5 else 9 for count in shape)
    with closing(Storage(scratch)) as disk:
        stores = _spill(lineup, disk)
        runs = spread(lineup.grid.size // RUN, 100_000 // (len(stores) * len(stores[0])) + 50)
        where = (RUN * runs[:, None] + np.arange(RUN)).ravel()
        combiner = plan_combination(np.array([[coil.take(where) for coil in image] for image in stores]))
        if not combiner.variance:
            journal.report(finding("no-background", f"{lineup.reference.label}: no air shows the coils' noise."))
        rows = int(TILE_BYTES / (8 * x * len(stores) * len(stores[0])))
        deep = min(z, max(6, int(rows**0.5) - 4))
        wide = max(6, rows // min(z, deep + 4) - 8)

        def fill(tile: tuple[slice, slice]) -> None:
            own_y, own_z = tile
            low_y, high_y = max(own_y.start - window[1] // 2, 0), min(own_y.stop + window[1] // 2, y)
            planes = range(max(own_z.start - window[2] // 2, 0), min(own_z.stop + window[2] // 2, z))
            runs = [slice(x * (y * plane + low_y), x * (y * plane + high_y)) for plane in planes]
            block = np.array([[[coil[run] for run in runs] for coil in image] for image in stores])
            combined = combine(combiner, block.reshape(*block.shape[:3], -1, x), window[::-1])
            for (image, values), plane in product(zip(images, combined, strict=True), range(own_z.start, own_z.stop)):
                kept = values[plane - planes[0], own_y.start - low_y : own_y.stop - low_y].ravel()
                start = x * (y * plane + own_y.start)
                image[start : start + len(kept)] = kept if image.dtype.kind == "c" else np.abs(kept)

        list(ordered_map(fill, product(spans(y, wide), spans(z, deep)), min(threads, 4)))
    journal.note(f"combined {len(stores[0])} coils, with one set of sensitivities for all {len(stores)} images")
