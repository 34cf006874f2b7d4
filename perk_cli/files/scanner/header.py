"""The values of a DICOM header's elements, decoded only when they are asked for.

A private element in a file with implicit types cannot be decoded without being told its type.
"""

import struct
from collections.abc import Hashable, Iterable

from perk_cli.files.scanner.elements import Elements
from perk_cli.files.scanner.tags import Own

_PACKED = {b"US": "H", b"SS": "h", b"UL": "I", b"SL": "i", b"FL": "f", b"FD": "d"}
_ABSENT = (b"", b"")
_LARGEST = 1e12
"""Philips fills numbers that do not apply with values such as 7e75."""


class Header:
    """Elements by tag. An absent or malformed one reads as empty."""

    def __init__(self, elements: Elements, is_little_endian: bool = True) -> None:
        self.elements, self._order = elements, "<" if is_little_endian else ">"

    def raw(self, tag: int) -> bytes:
        """An element's bytes."""
        return self.elements.get(tag, _ABSENT)[1]

    def key(self, tags: Iterable[int]) -> Hashable:
        """The same for two headers that agree in these elements."""
        return tuple(map(self.elements.get, tags))

    def text(self, tag: int) -> str:
        """An element as text, with a backslash between its values."""
        raw = self.raw(tag)
        if raw.isascii() and b"\x1b" not in raw:
            return raw.decode().strip("\0 ")
        from pydicom.charset import convert_encodings, decode_bytes

        names = self.raw(Own.CHARACTER_SET).decode("latin-1").strip().split("\\")
        return decode_bytes(raw, convert_encodings(names), set(b"^=\\ ")).strip("\0 ")

    def words(self, tag: int) -> list[str]:
        """The values of a text element."""
        return [word.strip() for word in self.text(tag).split("\\") if word.strip()]

    def numbers(self, tag: int, kind: str = "DS") -> list[float]:
        """An element's numbers. `kind` is its value representation, for a file that does not state it."""
        stated, raw = self.elements.get(tag, _ABSENT)
        if not raw:
            return []
        code = _PACKED.get(kind.encode() if stated in (b"", b"UN") else stated)
        try:
            if code:
                found = [float(each) for (each,) in struct.iter_unpack(self._order + code, raw)]
            else:
                found = [float(each) for each in raw.rstrip(b"\0").split(b"\\")]
        except (ValueError, struct.error):
            return []
        return [each if abs(each) < _LARGEST else 0.0 for each in found]

    def number(self, tag: int, kind: str = "DS") -> float:
        """An element's first number; 0 if it has none."""
        found = self.numbers(tag, kind) if tag in self.elements else None
        return found[0] if found else 0.0
