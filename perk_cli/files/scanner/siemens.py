"""What Siemens keeps outside the standard's elements: its protocol text, from VB to XA, and the layout of a mosaic."""

import math
import re
from contextlib import suppress
from functools import lru_cache

import numpy as np

from perk_cli.files.scanner.header import Header
from perk_cli.files.scanner.slices import Fields, Plane, Point
from perk_cli.files.scanner.tags import Own, Setting

_TEXTS = {
    "ScanningSequence": Setting.SIEMENS_SCANNING,
    "SequenceVariant": Setting.SIEMENS_VARIANT,
    "ScanOptions": Setting.SIEMENS_OPTIONS,
    "SequenceName": Setting.SIEMENS_SEQUENCE_NAME,
}
_PARTIAL_FOURIER = {1: 4 / 8, 2: 5 / 8, 4: 6 / 8, 8: 7 / 8, 16: 1.0}
"""The codes of Siemens' PartialFourierFactor."""
_LINEAR, _CENTRIC = 1, 2
"""The codes of Siemens' Reordering."""


class _Protocol:
    """The lines "name = value" between ASCCONV BEGIN and END. A value of 0 has no line."""

    def __init__(self, raw: bytes) -> None:
        start = raw.rfind(b"### ASCCONV BEGIN")
        text = raw[start : raw.find(b"### ASCCONV END", start)].decode("latin-1") if start >= 0 else ""
        lines = (line.partition("=") for line in text.splitlines()[1:])
        self._values = {name.strip(): value.strip() for name, _, value in lines}

    def text(self, name: str) -> str:
        return self._values.get(name, "").strip('"')

    def number(self, name: str) -> float:
        text = self.text(name).split("#")[0].strip()
        with suppress(ValueError):
            return float(int(text, 16)) if text.startswith("0x") else float(text)
        return 0.0

    def pair(self, name: str, scale: float) -> list[float]:
        """The first two values of a list, if it has both."""
        values = [float(f"{self.number(f'{name}[{index}]') * scale:.6g}") for index in (0, 1)]
        return values if all(values) else []


_protocol = lru_cache(4)(_Protocol)


def _shots(protocol: _Protocol) -> list[float]:
    """The pulses of one block of MP2RAGE before and after the centre of k-space; none if that is in doubt."""
    turbo, partitions = protocol.number("sFastImaging.lTurboFactor"), protocol.number("sKSpace.lPartitions")
    slices, lines = (
        _PARTIAL_FOURIER.get(int(protocol.number(f"sKSpace.uc{axis}PartialFourier")), 1.0)
        for axis in ("Slice", "Phase")
    )
    orders = {protocol.number(f"sKSpace.{name}") for name in ("unReordering", "Reordering3D")} - {0}
    if not partitions or orders not in (set(), {_LINEAR}, {_CENTRIC}):
        return []
    if turbo > 1 and min(abs(turbo - partitions), abs(turbo - slices * partitions)) > 2:  # it runs over other lines
        return [0, turbo] if _CENTRIC in orders else [turbo / 2] * 2 if slices == lines == 1 else []
    if _CENTRIC in orders:
        return [0, round(slices * partitions)]
    return [round((slices - 0.5) * partitions), round(partitions / 2)]


def _from_protocol(protocol: _Protocol, is_uni: bool) -> Fields:
    details = protocol.text("tSequenceFileName")
    fields: Fields = {
        "PulseSequenceDetails": details,
        "TxRefAmp": float(f"{protocol.number('sTXSPEC.asNucleusInfo[0].flReferenceAmplitude'):.6g}"),
        "NumberOfEchoes": int(protocol.number("lContrasts")),
    }
    if protocol.number("sPrepPulses.ucMTC"):
        fields["MTState"] = True
    if "afi" in details.lower():
        fields["AlternatingRepetitionTimes"] = protocol.pair("alTR", 1e-6)
    is_mp2rage = protocol.number("lInvContrasts") == 2 or re.search("mp2rage", details, re.IGNORECASE)
    if is_uni or (is_mp2rage and "tfl" in details.lower()):
        fields["NumberShots"] = _shots(protocol)
        fields["RepetitionTimeExcitation"] = protocol.number("sFastImaging.lEchoSpacing") / 1e6
        fields["RepetitionTimePreparation"] = protocol.number("alTR[0]") / 1e6
    if is_uni:  # its own header has neither inversion's settings
        fields |= {"InversionTime": protocol.pair("alTI", 1e-6), "FlipAngle": protocol.pair("adFlipAngleDegree", 1)}
    return fields


def fields_of(header: Header) -> Fields:
    """The settings in Siemens' private elements. VB to VE and XA keep them in different ones."""
    fields: Fields = {"DiffusionBValue": header.number(Setting.SIEMENS_B_VALUE)}
    fields["CoilString"] = header.text(Setting.SIEMENS_XA_COIL) or header.text(Setting.SIEMENS_COIL)
    if header.raw(Setting.SIEMENS_TYPE_TEXT):  # only XA has this, and older software gives these tags other meanings
        fields |= {key: header.text(tag) for key, tag in _TEXTS.items()}
        fields["ImageTypeText"] = header.words(Setting.SIEMENS_TYPE_TEXT)
        echo = re.match(r"[^_]*_(\d+)_", header.text(Setting.SIEMENS_ECHO))
        fields["EchoNumber"] = int(echo[1]) if echo and not header.number(Setting.ECHO) else 0
    kinds = {*header.words(Setting.IMAGE_TYPE), *header.words(Setting.FRAME_TYPE), *fields.get("ImageTypeText", ())}
    raw = max(map(header.raw, (Own.SIEMENS_PROTOCOL, Own.SIEMENS_MOVED_PROTOCOL, Own.SIEMENS_XA_PROTOCOL)), key=len)
    return fields | _from_protocol(_protocol(raw), bool(kinds & {"UNI", "UNIFORM"}))


def mosaic(header: Header, plane: Plane, corner: Point) -> tuple[Plane, list[Point]]:
    """The plane of a mosaic's tiles, and the position of each. Its own position is that of one slice of its size."""
    from nibabel.nicom import csareader

    private = csareader.read(max(map(header.raw, (Own.SIEMENS_IMAGE_HEADER, Own.SIEMENS_MOVED_IMAGE_HEADER)), key=len))
    count, normal = int(csareader.get_n_mosaic(private)), csareader.get_slice_normal(private)
    side = math.ceil(math.sqrt(count))
    tile = plane._replace(columns=plane.columns // side, rows=plane.rows // side)
    first = np.array(corner)
    first += np.array(plane.along_row) * plane.column_mm * (plane.columns - tile.columns) / 2
    first += np.array(plane.down_column) * plane.row_mm * (plane.rows - tile.rows) / 2
    step = np.array(normal) * (plane.spacing_mm or plane.thickness_mm)
    return tile, [tuple((first + number * step).tolist()) for number in range(count)]
