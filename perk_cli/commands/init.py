from pathlib import Path
from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.options import Hints


@click.command("init", cls=shared.Command, epilog="perk init *.nii.gz --out protocol.yaml")
@click.argument("files", nargs=-1, required=True)
@shared.hints
@click.option("--any-grid", is_flag=True, help="Join scans on different grids, which must then be registered.")
@click.option(
    "--with-kappa", "has_kappa", is_flag=True, help="You have a B1 map, so an echo train need not estimate κ."
)
@click.option(
    "--out", type=shared.PATH, default="protocol.yaml", show_default=True, help="Where to write; - for nowhere."
)
@shared.overwrite
@shared.quiet
def command(files: tuple[str, ...], out: Path, overwrite: bool, **given: Any) -> None:
    """Write a protocol from the sidecars of FILES, and print it."""
    from perk_cli.workflows.init import init_protocol

    target = None if str(out) == "-" else out
    click.echo(init_protocol(list(files), shared.take(Hints, given), target, overwrite, shared.new_journal()), nl=False)
