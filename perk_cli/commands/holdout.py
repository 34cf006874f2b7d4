from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.options import Inputs, Output

_SETTINGS = (
    "log2_bandwidths",
    "log2_regularisations",
    "weights",
    "samples",
    "test_samples",
    "seed",
    "threads",
)


@click.command("holdout", cls=shared.Command, epilog="perk holdout --config spgr_dess.yaml")
@shared.config(required=True)
@shared.out("perk_holdout")
@click.option(
    "--log2-bandwidths",
    cls=shared.Many,
    type=shared.Number(-9, 13),
    metavar="X...",
    help="Default: the protocol's ± 2, in halves.",
)
@click.option(
    "--log2-regularisations",
    cls=shared.Many,
    type=shared.Number(-100, 30),
    metavar="X...",
    help="Default: -53 to -11, in threes.",
)
@shared.named(
    "--weight",
    "weights",
    metavar="NAME=W",
    help="Default: equal for the latent parameters, and none for M0.",
    convert=shared.POSITIVE,
)
@click.option("--samples", type=int, help="Training samples for each bandwidth. Default: the protocol's.")
@click.option(
    "--test-samples",
    type=click.IntRange(100, 10**8),
    default=100_000,
    show_default=True,
    help="Unseen samples.",
)
@shared.seed
@shared.training_inputs
@shared.running
def command(**given: Any) -> None:
    """Choose the bandwidth λ and regularisation ρ on unseen samples."""
    from perk_cli.workflows.holdout import holdout_to_folder

    settings = {name: given[name] for name in _SETTINGS}
    settings["journal"] = shared.new_journal()
    click.echo(holdout_to_folder(given["config"], shared.take(Inputs, given), shared.take(Output, given), **settings))
