"""Which of an examination's files measure κ."""

import re
from dataclasses import dataclass

from perk_cli.files.identity import MAGNITUDE
from perk_cli.files.series import Series
from perk_cli.runtime.errors import PerkError

_NAMED = re.compile(r"(?<![a-z])(b1|kappa)(map)?(?![a-z0-9])", re.IGNORECASE)


@dataclass(frozen=True)
class KappaScan:
    """A map, or the images that the `method` afi or dam makes one from."""

    files: list[Series]
    method: str | None = None


def _method(series: Series) -> str | None:
    """afi, dam or map; None for what is no measure of κ."""
    sidecar = series.sidecar
    if series.identity.kind.name != "b1":
        has_settings = any(each.settings for each in series.volumes.values())
        return "map" if _NAMED.search(series.path.name) and not has_settings and len(series.volumes) == 1 else None
    words = f"{sidecar.suffix.lower()} {sidecar.words('PulseSequenceDetails', 'SequenceName', 'PulseSequenceName')}"
    kind = sidecar.words("ImageType", "ImageTypeText")
    if "flip angle map" in kind or "b1" in kind.split() or sidecar.suffix == "TB1map":
        return "map"
    if sidecar.entities.get("acq", "").startswith("famp"):
        return "map"
    return next(
        (name for name in ("afi", "dam") if re.search(rf"\b(tb1)?{name}", words) and series.part == MAGNITUDE), None
    )


def kappa_scan(files: list[Series], near: Series) -> KappaScan | None:
    """A map if there is one, else raw images. Of several scans, the one whose series number is nearest `near`'s."""

    def distance(series: Series) -> float:
        return abs((series.sidecar.number("SeriesNumber") or 0) - (near.sidecar.number("SeriesNumber") or 0))

    for method in ("map", "afi", "dam"):
        found = sorted((series for series in files if _method(series) == method), key=distance)
        if found and method == "map":
            if found[1:] and distance(found[0]) == distance(found[1]) and not found[0].sidecar.number("SeriesNumber"):
                raise PerkError(f"{found[0].label} and {found[1].label} may each be the B1 map. Name one with --kappa.")
            return KappaScan(found[:1])
        if found:
            pair = found[: 1 if len(found[0].volumes) > 1 else 2]
            return KappaScan([series for series in files if series in pair], method)
    return None
