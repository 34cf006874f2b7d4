"""The elements of a DICOM file that perk reads, found by pydicom or, in the two usual encodings, by a quick walk.

pydicom takes about 1 ms for each header or frame, which makes sorting an export five times as slow as dcm2niix's
conversion of it. The walk only steps from element to element, and hands anything unusual to pydicom.
"""

import os
import struct
from collections.abc import Iterable, Iterator, MutableSequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from perk_cli.files.scanner.tags import Own, Setting, tags_of

Elements = dict[int, tuple[bytes, bytes]]
"""By tag, each element's value representation, which is empty in an implicit file, and its bytes."""

_SHARED, _FRAMES = Own.SHARED_GROUPS, Own.FRAME_GROUPS
_WANTED = frozenset({*tags_of(Setting), *tags_of(Own)}) - {_SHARED, _FRAMES}
_PIXELS = 0x7FE00008
"""The first of the tags that may hold pixels: floats, doubles, and then whole numbers."""
_ITEM, _UNDEFINED = b"\xfe\xff\x00\xe0", 0xFFFFFFFF
_FIRST_READ = 2**16
"""Most classic headers end within this. A longer one is read on, eight times as far each time."""
_REFERENCES = (0x00081140, 0x00089124, 0x00209071, 0x00289132)
"""Groups that say only which localiser was used, or how to display the image. Reading them would take time."""
_LONG = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
_IMPLICIT, _EXPLICIT, _COMPRESSED = b"1.2.840.10008.1.2", b"1.2.840.10008.1.2.1", b"1.2.840.10008.1.2.4."
_explicit_start, _length = struct.Struct("<HH2sH").unpack_from, struct.Struct("<I").unpack_from


@dataclass(slots=True)
class Parsed:
    """A file's own elements and, if it is enhanced, those that its frames share and those of each."""

    top: Elements
    pixel_bytes: int
    is_plain: bool
    """Whether its pixels are stored as they are, so that their size is known."""
    is_little_endian: bool = True
    shared: Elements = field(default_factory=dict)
    frames: list[Elements] | None = None


class _Walk:
    """Raises `struct.error` where the bytes run out, and `ValueError` where they are not as expected."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.groups: dict[int, list[Elements]] = {}

    def elements(
        self, at: int, end: int, is_explicit: bool, into: Elements, stop: int = _PIXELS, depth: int = 0
    ) -> int:
        """Step from `at` to `end`, to the end of an item or to the tag `stop`, and return where that is.

        At a `depth` of 1, the elements are functional groups, whose own go `into` the result.
        """
        data = self._data
        while at < end:
            group, number, kind, size = _explicit_start(data, at)
            tag = group << 16 | number
            if tag >= stop:
                return at + 8 if group == 0xFFFE else at
            if not is_explicit:
                kind, size = b"", _length(data, at + 4)[0]
            elif kind in _LONG:
                size = _length(data, at + 8)[0]
                at += 4
            elif not kind.isupper():
                raise ValueError
            at += 8
            if size == _UNDEFINED or ((depth == 1 or tag >= _SHARED) and size and data[at : at + 4] == _ITEM):
                if tag in _WANTED and data[at : at + 4] == _ITEM:  # it is enough that it holds something
                    into[tag] = kind, _ITEM
                at = self._sequence(tag, at, size, is_explicit and kind != b"UN", into, depth)
                continue
            if tag in _WANTED:
                into[tag] = kind, data[at : at + size]
            at += size
        return at

    def _sequence(self, tag: int, at: int, size: int, is_explicit: bool, into: Elements, depth: int) -> int:
        holds_groups, is_group = depth == 0 and tag in (_SHARED, _FRAMES), depth == 1 and tag not in _REFERENCES
        if size != _UNDEFINED and not (holds_groups or is_group):
            return at + size
        end, items = at + size, []
        while at < end:
            own = _length(self._data, at + 4)[0]
            if self._data[at : at + 4] != _ITEM:
                at += 8
                break
            items.append(found := Elements())
            at = self.elements(at + 8, at + 8 + own, is_explicit, found, 0xFFFE0000, 1 if holds_groups else 2)
        if holds_groups:
            self.groups[tag] = items
        elif is_group and items:
            _merge(into, items[0], is_private=bool(tag >> 16 & 1))
        return at


def _merge(into: Elements, group: Elements, is_private: bool) -> None:
    """A vendor's own group repeats some elements, so the standard's win."""
    into.update(group | into if is_private else group)


def _walked(data: bytes, size: int) -> Parsed | None:
    walk, top = _Walk(data), Elements()
    at = walk.elements(132, size, True, top, stop=0x00030000)
    syntax = top.get(Own.SYNTAX, (b"", b""))[1].rstrip(b"\0 ")
    if syntax not in (_IMPLICIT, _EXPLICIT) and not syntax.startswith(_COMPRESSED):
        return None
    if data[at + 4 : at + 6].isupper() != (syntax != _IMPLICIT):  # some files misstate their encoding
        return None
    at = walk.elements(at, size, syntax != _IMPLICIT, top)
    shared = next(iter(walk.groups.get(_SHARED, ())), {})
    return Parsed(top, max(size - at, 0), syntax in (_IMPLICIT, _EXPLICIT), True, shared, walk.groups.get(_FRAMES))


def by_walking(path: Path) -> Parsed | None:
    """None if the file is not plainly in one of the usual encodings."""
    with path.open("rb", buffering=0) as stream:
        size, data = os.fstat(stream.fileno()).st_size, stream.read(_FIRST_READ)
        while data[128:132] == b"DICM":
            try:
                return _walked(data, size)
            except (ValueError, RecursionError):
                break
            except struct.error:
                more = stream.read(7 * len(data))
                data += more
                if not more:
                    break
    return None


def _raw(pairs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[int, tuple[bytes, bytes]]]:
    for tag, element in pairs:
        value = element.value
        if tag == Own.CHARACTER_SET and not isinstance(value, bytes):  # pydicom has had to decode this one
            value = (value if isinstance(value, str) else "\\".join(value)).encode()
        if isinstance(value, MutableSequence) and value:
            value = _ITEM
        if int(tag) in _WANTED and isinstance(value, bytes | None):
            yield int(tag), ((element.VR or "").encode(), value or b"")


def _groups(dataset: Any, tag: int) -> list[Elements]:
    items = []
    for item in dataset[tag].value if tag in dataset else ():
        items.append(found := Elements())
        for group in (item[own] for own in list(item.keys()) if own not in _REFERENCES):
            if group.VR == "SQ" and group.value:
                _merge(found, dict(_raw(group.value[0].items())), group.tag.is_private)
    return items


def by_pydicom(path: Path) -> Parsed:
    """It raises nearly any exception if the file is damaged."""
    from pydicom.filereader import read_partial

    with path.open("rb") as stream:
        tags: Any = [*_WANTED, _SHARED, _FRAMES]
        dataset = read_partial(stream, lambda tag, *_: tag >= _PIXELS, force=True, specific_tags=tags)
        left = os.fstat(stream.fileno()).st_size - stream.tell()
    syntax = dataset.file_meta.get("TransferSyntaxUID")
    is_deflated = bool(syntax and syntax.is_deflated)
    return Parsed(
        dict(_raw(dataset.items())),
        left + is_deflated,
        not (is_deflated or (syntax and syntax.is_compressed)),
        dataset.original_encoding[1] is not False,
        next(iter(_groups(dataset, _SHARED)), {}),
        _groups(dataset, _FRAMES) if _FRAMES in dataset else None,
    )
