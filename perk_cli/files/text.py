"""Text and tables as people save them."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path

from perk_cli.runtime.errors import PerkError, reading

MAX_TEXT_BYTES = 8_000_000
"""Text is read whole. This holds a table of 40,000 rows of 200 bytes, and refuses a large image that is given by
mistake."""
_TOP = 10
"""The lines in which headings are looked for. A title with a few notes takes fewer."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, or UTF-16 or -32 by its mark, with any line ends.

    Other bytes become U+FFFD: harmless in a comment or a description, and refused in a key or a number.
    """
    with reading(path, "text file", "Save it as UTF-8."):
        with path.open("rb") as stream:
            data = stream.read(most + 1)
        if len(data) > most:
            raise PerkError(f"{path}: larger than the limit of {most / 1e6:g} MB. Is it the right file?")
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
        if encoding == "utf-8-sig" and 0 in data[:2]:
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        text = data.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def _headings_line(lines: list[str], wanted: Iterable[str]) -> int | None:
    """Of the first lines that hold anything, the first with the most `wanted` headings: a title may stand above it."""
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;") and not line.startswith(("# ", "sep="))]
    words = {word.lower() for word in wanted}
    counts = {
        i: len(words & {cell.strip(' "').lower() for cell in re.split("[\t,;]", lines[i])}) for i in filled[:_TOP]
    }
    return max(counts, key=counts.__getitem__, default=None)


def read_table(path: Path, wanted: Iterable[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number, and its cells by lower-case heading. Tabs, semicolons or commas separate them.

    `wanted` are headings that it is expected to have.
    """
    lines = read_text(path).split("\n")
    skipped = _headings_line(lines, wanted)
    if skipped is None:
        raise PerkError(f"{path}: the table is empty. It needs a line of headings, then rows.")
    delimiter = next((mark for mark in "\t;" if mark in lines[skipped]), ",")
    with reading(path, "table", "Save it as tab- or comma-separated text."):
        reader = csv.reader(
            [f"{line}\n" for line in lines[skipped:]], delimiter=delimiter, skipinitialspace=True, strict=True
        )
        headings = [cell.strip().lower() for cell in next(reader)]
        named = [heading for heading in headings if heading]
        if len(set(named)) < len(named):
            raise PerkError(f"{path}:{skipped + 1}: a heading is repeated. Remove one.")
        rows = []
        for cells in reader:
            line = skipped + reader.line_num
            if any("\ufffd" in cell for cell in cells):
                raise PerkError(f"{path}:{line}: text in an unknown encoding. Save the table as UTF-8.")
            if any(cell.strip() for cell in cells[len(headings) :]):
                raise PerkError(f"{path}:{line}: more cells than headings. Write decimals with a point.")
            if any(cell.strip() for cell in cells) and not cells[0].startswith("# "):
                padded = [*cells, *[""] * len(headings)]
                rows.append((line, {h: cell.strip() for h, cell in zip(headings, padded, strict=False) if h}))
    if not rows:
        raise PerkError(f"{path}: the table has no rows. Add some below its headings.")
    return rows


def as_typed(label: str) -> str:
    """A label without the decimals that a spreadsheet adds to what it takes for a number.

    >>> as_typed("12.00"), as_typed("12.5")
    ('12', '12.5')
    """
    return re.sub(r"^(\d+)[.,]0+$", r"\1", label)


def is_meant_as_one_of(heading: str, wanted: Iterable[str]) -> bool:
    """Whether a column is one of those `wanted`, or so like one that it must not be passed over as the user's own."""
    words = [each.lower() for each in wanted]
    stems = {word.split("_")[0] for word in words}
    return re.split(r"[^a-z0-9]", heading)[0] in stems or bool(get_close_matches(heading, words, cutoff=0.75))


def cell_number(path: Path, line: int, heading: str, cell: str) -> float:
    """A table's cell as a number, or a refusal that names its place."""
    try:
        return float(cell)
    except ValueError:
        raise PerkError(
            f"{path}:{line}: {heading} is '{cell}'. Write a number, with a decimal point, or remove the column."
        ) from None


def _cell(value: object) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.6g}"
    text = " ".join(str(value).replace("\t", " ").splitlines())
    # A spreadsheet would run such a name as a formula.
    return "'" + text if isinstance(value, str) and text.startswith(("=", "+", "-", "@")) else text


def tsv(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table as tab-separated text, in which names stay text and None is n/a."""
    out = io.StringIO()
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in [headings, *rows])
    return out.getvalue()


def aligned(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table for a terminal."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in [headings, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
