from pathlib import Path
from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.options import Inputs, Output


@click.command("train", cls=shared.Command, epilog="perk train --config spgr_dess.yaml --out model.h5")
@shared.config(required=True)
@click.option("--out", type=shared.PATH, help="The model file. Default: the protocol's name, with .h5.")
@shared.overwrite
@shared.seed
@shared.training_inputs
@shared.running
def command(config: Path, out: Path | None, **given: Any) -> None:
    """Train a model for a protocol, and report its error."""
    from perk_cli.workflows.train import train_to_file

    output = Output(out or Path(f"{config.stem}.h5"), given["overwrite"])
    train_to_file(config, shared.take(Inputs, given), output, given["seed"], given["threads"], shared.new_journal())
