from dataclasses import replace
from typing import Any

import click

from perk_cli.commands import shared
from perk_cli.runtime.errors import has_extra, require_extra
from perk_cli.runtime.options import AUTO, Destination

_BESIDE_A_PLAN = {
    *("images", "plan", "out", "overwrite", "dry_run", "keep_converted"),
    *("strict", "max_memory", "report", "threads"),
}


@click.command("map", cls=shared.Command, epilog="perk map dicom_export --out maps")
@click.argument("images", metavar="FILE_OR_FOLDER...", nargs=-1)
@shared.out("perk_maps")
@click.option("--dry-run", is_flag=True, help="Print the table of series, and stop.")
@click.option("--keep-converted", type=shared.PATH, metavar="DIR", help="Keep the NIfTI files made from DICOM here.")
@click.option("--write-plan", type=shared.PATH, metavar="FILE", help="Write the fits as a plan to edit, and stop.")
@click.option("--plan", type=shared.PATH, metavar="FILE", help="Run the fits of such a plan.")
@shared.every_fit
@click.option("--report", is_flag=True, help="Fail if no report can be written. Default: write one where that can be.")
@shared.running
def command(**given: Any) -> None:
    """Map every relaxometry scan in a scanner's export or NIfTI folder.

    It sorts the series, writes each protocol, fits and reports. Unless told otherwise it takes the examination's own B1
    map, leaves out the background, and registers where it sees motion.
    """
    if not (given["images"] or given["plan"]):
        raise click.UsageError("Missing argument 'FILE_OR_FOLDER...'.")
    decided = shared.typed(given.keys() - _BESIDE_A_PLAN) if given["plan"] else []
    if decided:
        raise click.UsageError(f"A plan has decided all that {decided[0]} would. Edit the plan instead.")
    request = shared.request(given)
    if given["report"]:
        require_extra("report", "--report")
    if given["register_if_moved"]:
        require_extra("register", "--register-if-moved")
    from perk_cli.workflows.map import map_files, map_plan

    to = shared.take(Destination, given)
    if given["plan"]:
        map_plan(given["plan"], request, to, click.echo, shared.new_journal())
        return
    looks = not (given["no_register"] or request.inputs.registers) and has_extra("register")
    inputs = replace(request.inputs, mask=request.inputs.mask or AUTO, register_if_moved=looks)
    map_files(replace(request, inputs=inputs), to, click.echo, shared.new_journal())
