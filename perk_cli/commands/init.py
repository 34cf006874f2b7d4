from pathlib import Path

import click

from perk_cli.commands import shared


@click.command("init")
@click.argument("files", nargs=-1, required=True)
@click.option("--sequence", help="The sequence of every file, such as cpmg, where the sidecars do not say.")
@click.option(
    "--out",
    type=shared.PATH,
    default="protocol.yaml",
    show_default=True,
    help="Where to write; - for nowhere.",
)
@shared.overwrite
@shared.quiet
def command(files: tuple[str, ...], sequence: str | None, out: Path, overwrite: bool) -> None:
    """Write a protocol from the sidecars of FILES, and print it."""
    from perk_cli.workflows.init import init_protocol

    click.echo(init_protocol(list(files), sequence, None if str(out) == "-" else out, overwrite), nl=False)
