from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.options import FitOptions, Hints, Inputs, Output


@click.command("map", cls=shared.Command, epilog="perk map dicom_export --out maps")
@click.argument("images", metavar="FILE_OR_FOLDER...", nargs=-1, required=True)
@click.option("--kappa", metavar="FILE|NUMBER", help="The B1 map. Default: the examination's own, or else 1.")
@shared.kappa_scale
@click.option("--mask", metavar="FILE", help="Use only these voxels. Default: leave out the background.")
@shared.out("perk_maps")
@click.option("--dry-run", is_flag=True, help="Print the table of series, and stop.")
@click.option("--keep-converted", type=shared.PATH, metavar="DIR", help="Keep the NIfTI files made from DICOM here.")
@shared.hints
@shared.register
@click.option("--no-register", is_flag=True, help="Do not register, even where there is motion.")
@shared.sigma
@shared.uncertainty
@shared.rician
@shared.strict
@shared.max_memory
@shared.running
def command(**given: Any) -> None:
    """Map every relaxometry scan in a DICOM export or NIfTI folder.

    It sorts the series, writes each protocol, finds the B1 map, masks, registers where it sees motion, fits and
    reports.
    """
    if given["no_register"] and (given["register"] or given["register_to"]):
        raise click.UsageError("Give only one of --register and --no-register.")
    from perk_cli.workflows.map import Request, map_files

    parts = {"inputs": Inputs, "hints": Hints, "options": FitOptions, "output": Output}
    request = shared.take(Request, given | {name: shared.take(kind, given) for name, kind in parts.items()})
    map_files(request, click.echo, shared.new_journal())
