"""Philips scaling.

The true signal is the displayed value over RescaleSlope × ScaleSlope, which differ between series.
"""

import math

from perk_cli.load.opening import Volume
from perk_cli.runtime.errors import listing
from perk_cli.runtime.findings import Finding, finding


def _divisor(volume: Volume) -> float | None:
    """What turns a file's values into the true signal, if that can be told.

    The header's slope shows which scaling was applied. The sidecar's flag is often wrong, and is believed only for
    floating-point voxels with no slope, which show nothing.
    """
    sidecar, slope = volume.sidecar, volume.source.slope
    scale, rescale = sidecar.number("PhilipsScaleSlope"), sidecar.number("PhilipsRescaleSlope")
    if not scale:
        return None
    if math.isclose(slope * scale, 1, rel_tol=1e-3):
        return 1.0
    stated = [rescale, sidecar.number("PhilipsRWVSlope")]
    if any(each and math.isclose(slope, each, rel_tol=1e-3) for each in stated):
        return slope * scale
    if volume.source.is_integer or slope != 1:
        return None
    precise = sidecar.flag("UsePhilipsFloatNotDisplayScaling")
    if precise:
        return 1.0
    return rescale * scale if rescale and precise is False else None


def philips_gains(volumes: list[Volume]) -> tuple[list[float], Finding | None]:
    """Each volume's gain beside the first's, and what is to be said of it."""
    ones = [1.0] * len(volumes)
    scaled = [volume for volume in volumes if volume.sidecar.number("PhilipsScaleSlope")]
    divisors = [_divisor(volume) for volume in volumes]
    if divisors[0] and all(divisors):
        gains = [(divisor or 1) / divisors[0] for divisor in divisors]
        if max(gains) / min(gains) < 1.0005:
            return ones, None
        cause = (
            f"the Philips files hold display values, whose scales differ by a factor of {max(gains) / min(gains):.3g}: "
            "each is divided by its RescaleSlope × ScaleSlope, relative to the first."
        )
        return gains, finding("philips-rescaled", cause)
    unknown = [volume.label for volume in scaled if _divisor(volume) != 1]
    if unknown and len({volume.sidecar.number("PhilipsScaleSlope") for volume in scaled}) > 1:
        cause = (
            f"{listing(unknown, 3)}: PhilipsScaleSlope differs between the files, "
            "and their headers do not show it applied."
        )
        return ones, finding("philips-scaling", cause)
    return ones, None
