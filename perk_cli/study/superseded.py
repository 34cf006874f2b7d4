"""Results that a rerun has made again under another name. They are moved aside, and never deleted."""

from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Any

from perk_cli.files.atomic import ResultSet, writing
from perk_cli.files.record import read_record, report_names

ASIDE = ".superseded"


def _images(record: dict[str, Any]) -> set[str]:
    """What identifies a run's images: their content and, in a study, their paths."""
    found = set(map(str, record.get("image_digests") or ()))
    if "subject" in record and isinstance(record.get("images"), dict):
        found |= {str(image.get("file")) for image in record["images"].values() if isinstance(image, dict)}
    return found


def superseded(
    records: Iterable[Path], current: set[Path], images: Iterable[str] = (), same_protocol: bool = False
) -> list[Path]:
    """Those of `records` that are not `current`, and share an image with one that is, or are of one of `images`.

    With `same_protocol`, a fit of the same images by another protocol is a result of its own.
    """
    others = [path for path in records if path not in current]
    made = [read_record(path) for path in current] if others else []
    found = []
    for path in others:
        record = read_record(path)
        rivals = [each for each in made if not same_protocol or each.get("protocol") == record.get("protocol")]
        if _images(record) & set(images).union(*map(_images, rivals)):
            found.append(path)
    return found


def set_aside(record: Path, root: Path) -> Path:
    """Move a record, and then its files, to the same place below a hidden folder of `root`. Returns that place."""
    relative = record.parent.relative_to(root)
    places = (root / ASIDE / str(number) / relative for number in count(1))
    place = next(each for each in places if not (each / record.name).exists())
    names = [record.name, *ResultSet(record.parent, record.name).earlier(), *report_names(record.name)]
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)
        for name in names:
            if (record.parent / name).is_file():
                (record.parent / name).replace(place / name)
        if not any(record.parent.iterdir()):
            record.parent.rmdir()
    return place
