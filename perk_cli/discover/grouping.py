"""Which files can be fitted together."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

from perk_cli.discover.repeats import separate_fits, without_copies
from perk_cli.files.grid import by_grid
from perk_cli.files.identity import MAGNITUDE, UNI
from perk_cli.files.series import Series
from perk_cli.load.parts import first_echoes, has_sign, join_parts
from perk_cli.physics.acquisition import Frame
from perk_cli.runtime.options import Hints
from perk_cli.sequences.recognition import best_sequence, rules_out, sequence_for
from perk_cli.sequences.registry import conventions_of, sequence_class

_NO_IMAGE = re.compile(r"b1|kappa|mask|label|sigma", re.IGNORECASE)


@dataclass(frozen=True)
class Member:
    """A file with the sequence that it is taken as, and the reason."""

    series: Series
    sequence: str
    why: str
    partner: Series | None = None
    """The file with its phase or imaginary part."""


def frames_of(members: list[Member]) -> list[Frame]:
    """Every volume of these files."""
    return [frame for each in members for frame in each.series.frames(has_sign(each.series, each.partner))]


@dataclass(frozen=True)
class Omission:
    """A file that is in no group. It is `expected` to be left out if it is plainly no image of a relaxometry scan."""

    label: str
    why: str
    expected: bool = True


@dataclass(frozen=True)
class Grouping:
    """The groups, the largest first, and the files that are in none."""

    groups: list[list[Member]] = field(default_factory=list)
    omitted: list[Omission] = field(default_factory=list)


def _admit(series: Series, hints: Hints) -> Member | Omission:
    forced = hints.sequence
    if series.fault:
        return Omission(series.label, series.fault.removeprefix(f"{series.label}: ").split(". ")[0], expected=False)
    acquisition = next(iter(series.volumes.values()))
    if not series.identity.kind.image:
        return Omission(series.label, str(series.identity))
    described = forced and hints.settings and not _NO_IMAGE.search(series.path.name)
    if not (acquisition.settings or described or series.part == UNI):
        if series.part != MAGNITUDE:
            return Omission(series.label, f"a {series.part} image")
        why = "its sidecar has no angle or time" if series.sidecar.paths else "no sidecar"
        return Omission(series.label, why, expected=series.source is None or bool(_NO_IMAGE.search(series.path.name)))
    if forced and rules_out(series.identity.kind, forced):
        return Omission(series.label, f"{series.identity}, not {forced}", expected=False)
    sequence, reason = (forced, "as given") if forced else sequence_for(series.identity.kind, acquisition)
    why = reason or str(series.identity)
    if sequence is None:
        return Omission(series.label, f"{why}, which perk does not fit")
    if acquisition.settings.get("tr_ms", 0) > 1e5 or acquisition.settings.get("te_ms", 0) > 3000:
        why = f"the times in {series.sidecar.paths[-1].name} look like milliseconds, but sidecars are in seconds"
        return Omission(series.label, why, expected=False)
    return Member(series, sequence, why)


def _without_odd_ones(members: list[Member], omitted: list[Omission]) -> list[Member]:
    """Leave out the few files whose TE or TR differs from the rest, where the equation has no place for it."""
    for sequence in dict.fromkeys(member.sequence for member in members):
        own = [member for member in members if member.sequence == sequence]
        for key in {"te_ms", "tr_ms"} - set(sequence_class(sequence).model_fields):
            values = {member: next(iter(member.series.volumes.values())).settings.get(key) for member in own}
            usual, count = Counter(values.values()).most_common(1)[0]
            for member, value in values.items() if usual and count >= 0.75 * len(own) else ():
                if value and usual and abs(value / usual - 1) > 0.01 and member in members:
                    omitted.append(Omission(member.series.label, f"its {key} is {value:g}, and the others' {usual:g}"))
                    members = [each for each in members if each is not member]
    return members


def _with_parts(members: list[Member], omitted: list[Omission]) -> list[Member]:
    """Join each image's parts where its sequence can use a sign. Elsewhere only magnitudes count."""
    able = [member.series for member in members if "signed" in sequence_class(member.sequence).model_fields]
    joined = join_parts(able)
    if not all(has_sign(series, joined[series]) for series in first_echoes(list(joined))):
        joined = {}
    joined = joined or dict.fromkeys(member.series for member in members if member.series.part == MAGNITUDE)
    for member in members:
        if member.series not in joined and member.series not in joined.values():
            omitted.append(Omission(member.series.label, f"a {member.series.part} image"))
    return [replace(member, partner=joined[member.series]) for member in members if member.series in joined]


def _settled(members: list[Member]) -> list[Member]:
    """With the sequence that suits them all together."""
    settled = []
    for usual in dict.fromkeys(member.sequence for member in members):
        own = [member for member in members if member.sequence == usual]
        sequence, reason = best_sequence(usual, frames_of(own), alone=len(own) == len(members))
        more = f", {reason}" if reason else ""
        settled += [replace(member, sequence=sequence, why=member.why + more) for member in own]
    return settled


def group(files: list[Series], hints: Hints) -> Grouping:
    """Groups of one family on one grid. A hinted sequence is that of every file that does not speak against it."""
    admitted = [_admit(series, hints) for series in files]
    omitted = [each for each in admitted if isinstance(each, Omission)]
    families: dict[str, list[Member]] = {}
    for member in admitted:
        if isinstance(member, Member):
            families.setdefault(conventions_of(member.sequence).family, []).append(member)
    groups = []
    for members in families.values():
        placed = [member for member in members if member.series.source]
        on_grids = by_grid(placed, lambda member: member.series.source.grid) or [[]]  # type: ignore[union-attr]
        on_grids = [placed] if hints.any_grid else on_grids
        max(on_grids, key=len).extend(member for member in members if not member.series.source)
        for alike in filter(None, (_with_parts(alike, omitted) for alike in on_grids)):
            own = {member.series: member for member in alike}
            kept = without_copies(list(own))
            omitted += [Omission(series.label, "a copy of another file") for series in own if series not in kept]
            for part in separate_fits(kept, alike[0].sequence):
                fit = [own[series] for series in part]
                groups.append(_without_odd_ones(fit if hints.sequence else _settled(fit), omitted))
    groups.sort(key=lambda members: -sum(len(member.series.volumes) for member in members))
    return Grouping(groups, omitted)
