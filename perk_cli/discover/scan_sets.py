"""The sets of scans in some examinations that can be fitted, and what becomes of every series."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from perk_cli.discover.examination_kappa import KappaScan, kappa_scan
from perk_cli.discover.examinations import Examination
from perk_cli.discover.grouping import group
from perk_cli.discover.proposal import Proposal, propose_for
from perk_cli.files.series import Series, natural_key
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.options import Hints
from perk_cli.runtime.privacy import Redactor


@dataclass(frozen=True)
class ScanSet:
    """`name` suits a folder, and `subject` a title. Neither says who it is."""

    name: str
    examination: str
    subject: str
    proposal: Proposal
    kappa: KappaScan | None


def _subject(examination: Examination, series: Series) -> str:
    named = [f"{key}-{value}" for key, value in series.sidecar.entities.items() if key in ("sub", "ses")]
    return "_".join(named) or examination.name


def _name(examination: Examination, proposal: Proposal, taken: list[str], redact: Redactor) -> str:
    """The examination, the sequences, and the first series' number."""
    numbers = [number for member in proposal.members if (number := member.series.sidecar.number("SeriesNumber"))]
    parts = [
        redact(_subject(examination, proposal.members[0].series)),
        *dict.fromkeys(s.sequence for s in proposal.protocol.scans),
    ]
    name = re.sub(r"[^A-Za-z0-9_-]", "", "_".join(parts) + (f"_series{min(numbers):.0f}" if numbers else ""))
    return next(each for n in count(1) if (each := name + (f"_{n}" if n > 1 else "")) not in taken)


def sort_examination(
    examination: Examination, hints: Hints, taken: list[str], redact: Redactor
) -> tuple[list[ScanSet], dict[str, str]]:
    """Its sets, whose names are not among those `taken`; and for each other file, by its label, why it is in none."""
    grouping, sets = group(examination.files, hints), list[ScanSet]()
    unused = {each.label: each.why for each in grouping.omitted}
    for members in sorted(grouping.groups, key=lambda members: natural_key(members[0].series.label)):
        try:
            if sum(len(member.series.volumes) for member in members) < 2:
                raise PerkError("one image, with no other of its kind on its grid in its examination")
            kappa = None if hints.has_kappa else kappa_scan(examination.files, members[0].series)
            proposal = propose_for(members, replace(hints, has_kappa=hints.has_kappa or kappa is not None))
        except PerkError as error:
            cause = str(error).split(": ", 1)[-1] if str(error).startswith(members[0].series.label) else str(error)
            unused |= {
                series.label: cause for member in members for series in (member.series, member.partner) if series
            }
            continue
        name = _name(examination, proposal, [*taken, *(each.name for each in sets)], redact)
        kappa = kappa if "kappa" in proposal.protocol.known else None
        sets.append(ScanSet(name, examination.name, _subject(examination, members[0].series), proposal, kappa))
    return sets, unused


def series_rows(examination: Examination, sets: list[ScanSet], unused: dict[str, str]) -> list[tuple[str, ...]]:
    """A row for each series: its examination, number or file, description, images, kind and use."""
    uses: dict[str, list[str]] = {}
    for each in sets:
        for label in each.proposal.files:
            uses.setdefault(label, []).append(each.name)
        for series in each.kappa.files if each.kappa else ():
            uses.setdefault(series.label, []).append(f"B1 for {each.name}")
    images: Counter[tuple[str, ...]] = Counter()
    for series in examination.files:
        number = series.sidecar.number("SeriesNumber")
        description = str(series.sidecar.fields.get("SeriesDescription") or "")
        kind = series.identity.kind.description if series.identity.kind.name else "unknown"
        use = ", ".join(uses.get(series.label, ())) or f"not used: {unused.get(series.label, 'not needed')}"
        images[f"{number:.0f}" if number else series.path.name, description, kind, use] += len(series.volumes)
    rows = [(examination.name, *key[:2], str(total), *key[2:]) for key, total in images.items()]
    broken = [
        (examination.name, Path(label).name, "", "", "", f"not used: {why}")
        for label, why in examination.unreadable.items()
    ]
    return rows + broken
