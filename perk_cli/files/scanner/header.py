"""The elements of a DICOM header, decoded only when they are asked for.

pydicom finds the elements. Their values are decoded here, since its own conversion is far slower, and since a private
element in a file with implicit types cannot be decoded without being told its type.
"""

import math
import struct
from collections.abc import Iterable
from typing import Any

_PACKED = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "FL": "f", "FD": "d"}
_CHARACTER_SET = 0x00080005
_LARGEST = 1e12
"""Philips fills numbers that do not apply with values such as 7e75."""


class Header:
    """Elements by tag. An absent or malformed one reads as empty."""

    def __init__(self, elements: dict[int, Any]) -> None:
        self.elements = elements

    def raw(self, tag: int) -> bytes:
        """An element's bytes."""
        element = self.elements.get(tag)
        return element.value if element is not None and isinstance(element.value, bytes) else b""

    def key(self, tags: Iterable[int]) -> tuple[bytes, ...]:
        """The same for two headers that agree in these elements."""
        return tuple(map(self.raw, tags))

    def text(self, tag: int) -> str:
        """An element as text, with a backslash between its values."""
        raw = self.raw(tag)
        if raw.isascii() and b"\x1b" not in raw:
            return raw.decode().strip("\0 ")
        from pydicom.charset import convert_encodings, decode_bytes

        stated = self.elements.get(_CHARACTER_SET)
        names = stated.value if stated is not None else None
        if isinstance(names, bytes):
            names = names.decode("latin-1").strip().split("\\")
        return decode_bytes(raw, convert_encodings(names), set(b"^=\\ ")).strip("\0 ")

    def words(self, tag: int) -> list[str]:
        """The values of a text element."""
        return [word.strip() for word in self.text(tag).split("\\") if word.strip()]

    def numbers(self, tag: int, kind: str = "DS") -> list[float]:
        """An element's numbers. `kind` is its value representation, for a file that does not state it."""
        raw = self.raw(tag)
        if not raw:
            return []
        element = self.elements[tag]
        code = _PACKED.get(kind if element.VR in (None, "UN") else element.VR)
        try:
            if code:
                order = "<" if element.is_little_endian else ">"
                found = [float(each) for (each,) in struct.iter_unpack(order + code, raw)]
            else:
                found = [float(each) for each in raw.rstrip(b"\0").split(b"\\")]
        except (ValueError, struct.error):
            return []
        return [each if math.isfinite(each) and abs(each) < _LARGEST else 0.0 for each in found]

    def number(self, tag: int, kind: str = "DS") -> float:
        """An element's first number; 0 if it has none."""
        found = self.numbers(tag, kind)
        return found[0] if found else 0.0
