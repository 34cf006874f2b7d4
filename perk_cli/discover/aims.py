"""The text before the colon in `--set 5,6:tr_ms=15` and `--sequence exam2/5,6:se`, which names some scans."""

import re
from collections.abc import Iterable

from perk_cli.files.images import stem
from perk_cli.files.series import Series, natural_key

_SET_NAME = re.compile(r"(exam\d+|sub-[^_]+(?:_ses-[^_]+)?)_(\w+?)(?:_series(\d+))?")


def _words(aim: str, examination: str) -> list[str]:
    own, slash, rest = aim.partition("/")
    if slash and re.fullmatch(r"exam\d+", own):
        aim = rest if own == examination else ""
    words = []
    for word in map(str.strip, aim.split(",")):
        span = re.fullmatch(r"(\d{1,5})-(\d{1,5})", word)
        words += [word, *map(str, range(int(span[1]), int(span[2]) + 1))] if span else [word]
    return words


def _name(series: Series) -> str:
    return f"{series.number:.0f}" if series.number else stem(series.path)


def place_in(aim: str, examination: str, series: Series) -> int | None:
    """Where the text names a file, if it does: by its series' number, or by its name with or without the extension."""
    own = {_name(series), stem(series.path), series.path.name, series.label}
    return next((place for place, word in enumerate(_words(aim, examination)) if word in own), None)


def names_set(aim: str, examination: str, files: list[Series], sequences: Iterable[str]) -> bool:
    """By its sequence, or by its name in the table."""
    words, own = set(_words(aim, examination)), set(sequences)
    visit = "_".join(f"{key}-{value}" for key, value in files[0].sidecar.entities.items() if key in ("sub", "ses"))
    first = min((series.number for series in files if series.number), default=None)
    for found in filter(None, map(_SET_NAME.fullmatch, words)):
        is_here = found[1] in (examination, visit) and any(name in found[2] for name in own)
        if is_here and (found[3] is None or float(found[3]) == first):
            return True
    return bool(words & own)


def aim_at(examination: str, files: list[Series]) -> str:
    """The text that names these files."""
    return f"{examination}/{','.join(sorted(set(map(_name, files)), key=natural_key))}"
