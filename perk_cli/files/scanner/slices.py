"""One two-dimensional image, as its own header describes it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from perk_cli.physics.tissue import Array

Fields = dict[str, Any]
"""Settings under their BIDS keys, with times in seconds. Many slices share one, so it is never changed."""
Point = tuple[float, float, float]


class Plane(NamedTuple):
    """A slice's matrix and orientation, in DICOM's patient axes (left, posterior, superior) and in mm."""

    columns: int
    rows: int
    along_row: Point
    down_column: Point
    column_mm: float
    row_mm: float
    thickness_mm: float
    spacing_mm: float
    """From one slice's centre to the next, as the header states it; 0 if it does not."""


class Visit(NamedTuple):
    """Who was scanned, when and where. None of this is ever written out."""

    name: str = ""
    number: str = ""
    birth_date: str = ""
    accession: str = ""
    sex: str = ""
    weight: str = ""
    age: str = ""
    date: str = ""
    time: str = ""
    scanner: str = ""
    series_date: str = ""


class Uids(NamedTuple):
    """What a slice belongs to. An anonymiser may have made any of these anew for each file, or all alike."""

    study: str = ""
    series: str = ""
    instance: str = ""
    frame_of_reference: str = ""


@dataclass(slots=True, eq=False)
class Slice:
    """Frame `index` of the file at `path` or, in a mosaic, its `tile`. A value is its pixel × `slope` + `intercept`."""

    path: Path
    index: int
    position: Point
    plane: Plane
    fields: Fields
    visit: Visit
    uids: Uids
    instance_number: float
    order: tuple[float, ...]
    """Sorts the repeats of one slice by time."""
    inversions_ms: tuple[float, ...]
    """What each place that may hold the inversion time has, the most trusted first; 0 where it has nothing."""
    trigger_ms: float
    clock_s: float | None
    """Its time of day."""
    slope: float
    intercept: float
    read: Callable[[list["Slice"]], list[Array]]
    """Gives the stored pixels, as (rows, columns), of slices of this format."""
    tile: int | None = None


@dataclass(frozen=True)
class Skipped:
    """A file of the scanner's that gives no slice. It is `damaged`, or else of a kind that no fit could use."""

    path: Path
    why: str
    damaged: bool
    series: str = ""
    visit: Visit | None = None
