from pathlib import Path
from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.options import Output


@click.command("design", cls=shared.Command, epilog="perk design --config design.yaml")
@shared.config(required=True)
@shared.out("perk_design")
@click.option("--seed", type=shared.SEED, default=0, help="Seeds the search's starts. Default: 0.")
@shared.quiet
def command(config: Path, seed: int, **given: Any) -> None:
    """Find the angles and times that give the most precise maps.

    The protocol's section 'design' says what may vary, and for which tissue.
    """
    from perk_cli.workflows.design import design_to_folder

    click.echo(design_to_folder(config, shared.take(Output, given), seed, shared.new_journal()))
