"""`perk report`: the page on a finished run."""

from pathlib import Path

from perk_cli.runtime.errors import require_extra
from perk_cli.runtime.journal import Journal


def report_on(place: Path, labels: str | None, truth: Path | None, out: Path | None, overwrite: bool) -> None:
    """Write the page on the run in `place`, with statistics by `labels` and errors against `truth` if given."""
    require_extra("report", "perk report")
    from perk_cli.report.page import write_report

    write_report(place, labels, truth, out, overwrite, Journal())
