"""The time that each slice adds to TI, where one inversion serves several."""

import numpy as np

from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError


def delays_by_slice(protocol: SignalModel, shape: tuple[int, ...], label: str) -> Array:
    """The protocol's `ti_delay` for each slice of an image, which lie along its third axis."""
    slices, delays = (*shape, 1, 1)[2], protocol.slice_delays
    listed = any(isinstance(getattr(scan, "slice_delay_ms", None), list) for scan in protocol.scans)
    if slices > len(delays) or (listed and slices < len(delays)):
        raise PerkError(
            f"{label}: it has {slices} slices along its third axis, but slice_delay_ms serves {len(delays)}. "
            "List the delay of each slice in the protocol."
        )
    return np.array(delays[:slices], np.float32)
