"""One image set's maps, record and report, written to a folder."""

from collections.abc import Callable
from typing import Any

from perk_cli.files.atomic import ResultSet
from perk_cli.files.images import write_image
from perk_cli.files.protocol_file import protocol_files
from perk_cli.files.record import RECORD, report_names
from perk_cli.load.lineup import Lineup
from perk_cli.mapping.budget import budget
from perk_cli.mapping.method import Method
from perk_cli.mapping.run import closing_record, mapped_files
from perk_cli.mapping.voxels import float_maps
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import FitOptions, Output


def map_to_folder(
    method: Method,
    lineup: Lineup,
    options: FitOptions,
    output: Output,
    journal: Journal,
    texts: dict[str, str] | None = None,
    revise: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> None:
    """Put the maps in `output.out`, with any `texts` by file name, and last the record as `revise` leaves it."""
    form = output.format or lineup.reference.format
    allowed = budget(lineup, options, form)
    files = {name: f"{name}.{form}" for name in [*float_maps(method.protocol, options), "status"]}
    planned = [*files.values(), *(texts or ()), *(report_names(RECORD)[:1] if options.report else ())]
    protected = [*lineup.files, *protocol_files(method.path, method.protocol)]
    with (
        ResultSet(output.out, RECORD).open(planned, output.overwrite, protected, report_names(RECORD)) as results,
        mapped_files(method, lineup, allowed, results.scratch, journal) as (mapped, record),
    ):
        with journal.stage("write"):
            for name, values in mapped.maps.items():
                unit = record["units"].get(name, "")
                write_image(results.path(files[name]), form, lineup.grid, name, values, allowed.options.threads, unit)
        for name, text in (texts or {}).items():
            results.write_text(name, text)
        results.write_marker(revise(record | {"maps": files} | closing_record(journal)))
    journal.note(f"wrote {', '.join(files.values())} and {RECORD} in {output.out}")
