"""The exact signal model over many voxels."""

from collections.abc import Mapping

import numpy as np

from perk_cli.physics.signal_model import SignalModel
from perk_cli.physics.tissue import Array
from perk_cli.runtime.parallel import ordered_map, spans


def exact_amplitudes(protocol: SignalModel, values: Mapping[str, Array], threads: int = 1) -> Array:
    """`SignalModel.amplitudes` in blocks that stay in the cache."""
    count = len(next(iter(values.values())))
    blocks = spans(count, max(64, 2**16 // len(protocol.images)))
    parts = ordered_map(lambda s: protocol.amplitudes({n: v[s] for n, v in values.items()}), blocks, threads)
    return np.concatenate(list(parts), axis=1)
