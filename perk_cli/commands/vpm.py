from typing import Any

import click

from perk_cli.commands import shared


@click.command(
    "vpm", cls=shared.Command, epilog="perk vpm --config spgr_dess.yaml --images *.nii.gz --kappa b1.nii.gz --mask auto"
)
@shared.config(required=True)
@shared.mapping
@click.option(
    "--points",
    type=click.IntRange(2),
    help="Grid values for each latent parameter. Default: the protocol's, or 500.",
)
@click.option("--clusters", type=click.IntRange(1), help="Clusters of the known maps. Default: the protocol's, or 20.")
@shared.running
def command(**given: Any) -> None:
    """Map one scan by variable projection and grid search."""
    from perk_cli.workflows.vpm import open_grid_search

    journal = shared.new_journal()
    method = open_grid_search(given["config"], given["points"], given["clusters"], journal)
    shared.map_image_set(method, given, journal)
