"""`perk vpm`: the grid search that takes a trained model's place. Inputs and outputs are those of `perk estimate`."""

from pathlib import Path

from perk_cli.estimators.forward import SUBSPACE_ABOVE_IMAGES
from perk_cli.estimators.subspace import MAX_RANK
from perk_cli.files.protocol_file import override
from perk_cli.mapping.method import Method, open_method
from perk_cli.runtime.errors import about
from perk_cli.runtime.journal import Journal


def open_grid_search(protocol: Path, points: int | None, clusters: int | None, journal: Journal) -> Method:
    """The grid search of a protocol file. A grid that is too large is refused before any image is read."""
    from perk_cli.estimators.vpm import grid_axes, over_grid

    method = open_method(None, protocol, journal)
    searched = over_grid(override(method.protocol, "vpm", points=points, clusters=clusters))
    with about(method.path):
        grid_axes(searched, len(searched.images) if len(searched.images) <= SUBSPACE_ABOVE_IMAGES else MAX_RANK)
    return Method(searched, method.path, grid_search=True)
