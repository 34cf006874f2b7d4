"""The study's page."""

from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from perk_cli.files.record import report_names
from perk_cli.report import figures, plots
from perk_cli.report.page import render
from perk_cli.report.results import Results
from perk_cli.runtime.errors import PerkError
from perk_cli.study.comparison import OUTLIER_SCORE, Row

_MOST_PICTURES = 12
"""Each picture reads a map and adds to the page's size. Outliers beyond these are still listed in the table."""


def group_page(out_dir: Path, rows: list[Row], keys: list[str]) -> str:
    """The HTML page on `rows`, with a column for each of the medians named by `keys`."""
    shown = [key for key in keys if not key.startswith("M0")]
    spread = {key: [(r.medians[key], r.state == "outlier") for r in rows if key in r.medians] for key in shown}
    # The most ordinary scan comes first, and sets the colour range of the others.
    ordinary = sorted((row for row in rows if row.state in ("ok", "warned")), key=lambda row: row.score or 0)[:1]
    pictures = []
    windows: dict[str, tuple[float, float]] = {}
    for row in [*ordinary, *(row for row in rows if row.state == "outlier")][:_MOST_PICTURES]:
        assert row.path
        with suppress(PerkError):
            results = Results(row.path)
            name = results.estimated[1]
            volume = results.volume(name)
            window = windows.setdefault(name, figures.window(name, volume[results.bright]))
            picture = figures.slices(results.view, volume, results.fitted, name, results.unit(name), window, small=True)
            pictures.append((f"{row.name} ({'outlier' if row.state == 'outlier' else 'typical'})", picture))
    reports = {row.name: row.path.with_name(report_names(row.path.name)[0]) for row in rows if row.path}
    links = {name: quote(path.relative_to(out_dir).as_posix()) for name, path in reports.items() if path.exists()}
    return render(
        "group.html",
        title="perk study",
        rows=rows,
        keys=keys,
        links=links,
        pictures=pictures,
        spread=plots.spread(spread) if spread else None,
        threshold=OUTLIER_SCORE,
    )
