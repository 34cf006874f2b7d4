"""`perk estimate`: maps of one image set, in a folder."""

import tempfile
from dataclasses import replace
from pathlib import Path

from perk_cli.files.atomic import ResultSet
from perk_cli.files.grid import Reorientation
from perk_cli.files.images import write_image
from perk_cli.files.protocol_file import protocol_files
from perk_cli.files.record import RECORD, report_names
from perk_cli.files.source import Source
from perk_cli.inputs.matching import assignment
from perk_cli.inputs.planning import make_plan
from perk_cli.mapping.budget import budget
from perk_cli.mapping.method import Method
from perk_cli.mapping.run import closing_record, mapped_files, surveyed
from perk_cli.mapping.voxels import float_maps
from perk_cli.runtime.errors import require_extra
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import FitOptions, Inputs, Output


def estimate_to_folder(method: Method, inputs: Inputs, options: FitOptions, output: Output, journal: Journal) -> None:
    """Map one image set, and put its maps, its record and any report in `output.out`."""
    if options.report:
        require_extra("report", "--report")
    plan = make_plan(method.protocol, inputs, journal)
    form = output.format or plan.reference.format
    allowed = budget(plan, options, form)
    files = {name: f"{name}.{form}" for name in [*float_maps(method.protocol, options), "status"]}
    planned = [*files.values(), *(report_names(RECORD)[:1] if options.report else ())]
    protected = [*plan.files, *protocol_files(method.path, method.protocol)]
    with (
        ResultSet(output.out, RECORD).open(planned, output.overwrite, protected, report_names(RECORD)) as results,
        mapped_files(method, plan, allowed, results.scratch, journal) as (mapped, record),
    ):
        with journal.stage("write"):
            for name, values in mapped.maps.items():
                unit = record["units"].get(name, "")
                write_image(results.path(files[name]), form, plan.grid, name, values, allowed.options.threads, unit)
        results.write_marker(record | {"maps": files} | closing_record(journal))
    journal.note(f"wrote {', '.join(files.values())} and {RECORD} in {output.out}")
    if options.report:
        from perk_cli.report.page import write_report

        write_report(output.out, None, None, None, True, journal)


def dry_run(method: Method, inputs: Inputs, options: FitOptions, output: Output, journal: Journal) -> str:
    """What a run would do. The images are read, since κ's scale is judged over the object."""
    journal = replace(journal, chatty=False)
    plan = make_plan(method.protocol, inputs, journal)
    form = output.format or plan.reference.format
    allowed = budget(plan, options, form)
    with surveyed(plan, allowed, Path(tempfile.gettempdir()), journal) as (image_set, found, _):
        lines = ["Images:", *(f"  {line}" for line in assignment(plan.matches)), "Grids:"]
    for source in dict.fromkeys([*plan.turns, *(s for s in plan.known.values() if isinstance(s, Source))]):
        turn = plan.turns.get(source)
        how = "resampled"
        if turn is not None:
            how = "as stored" if turn == Reorientation() else "axes reordered"
        lines.append(f"  {source.label}: {source.grid} ({how})")
    if "kappa" in image_set.known:
        scale, median = found.kappa_units, found.median("kappa")
        lines.append(f"κ: {image_set.names['kappa']}, {scale}, median {median:.3f} over the object")
    lines.append(
        f"Noise: σ = {found.sigma:.4g} ({found.sigma_source})"
        if found.sigma
        else "Noise: no background; σ needs the fit"
    )
    lines.append(f"Memory: about {allowed.bytes / 1e6:,.0f} MB" + (", slab by slab" if allowed.on_disk else ""))
    return "\n".join([*lines, f"Output: {form} in {output.out}. Nothing was fitted or written."])
