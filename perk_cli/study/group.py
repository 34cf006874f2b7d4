"""The group level: one table and one page over every subject."""

from perk_cli.files.atomic import replace_text
from perk_cli.files.text import aligned, tsv
from perk_cli.runtime.errors import PerkError, has_extra
from perk_cli.runtime.findings import finding
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Study
from perk_cli.study.comparison import compare


def summarise(study: Study) -> str:
    """Write group.tsv and group.html, which follow from the records and are always renewed."""
    journal, rows = Journal(), compare(study)
    if not rows:
        raise PerkError(f"{study.out_dir}: no subject's results are here. Run the participant level first.")
    keys = list(dict.fromkeys(key for row in rows for key in row.medians))
    headings = [
        "scan",
        "subject",
        "state",
        "outlier_score",
        *(f"median_{key}" for key in keys),
        "share_marked",
        "kappa",
        "notes",
        "motion_mm",
    ]
    cells = [
        [
            row.name,
            row.subject,
            row.state,
            row.score,
            *map(row.medians.get, keys),
            row.marked,
            row.kappa,
            " | ".join(row.notes) or None,
            row.motion_mm,
        ]
        for row in rows
    ]
    if not study.dry_run:
        replace_text(study.out_dir / "group.tsv", tsv(headings, cells))
        if has_extra("report"):
            from perk_cli.study.group_page import group_page

            replace_text(study.out_dir / "group.html", group_page(study.out_dir, rows, keys))
            journal.note(f"wrote group.tsv and group.html in {study.out_dir}")
        else:
            journal.report(finding("no-page", f"wrote only group.tsv in {study.out_dir}."))
    flagged = [(row.name, row.state, row.notes[0]) for row in rows if row.state != "ok"]
    table = aligned(("scan", "state", "first note"), flagged) + "\n" if flagged else ""
    return f"{table}{len(rows)} scans, {len(flagged)} to look at"
