"""Saturation recovery, as a plug-in for perk."""

import numpy as np

from perk_cli.plugin import KAPPA, T1, Array, Milliseconds, Sequence, Tissue


class SaturationRecovery(Sequence):
    """A κ × 90° pulse on relaxed tissue, a spoiler, a delay, and a small readout pulse."""

    delay_ms: Milliseconds  # a key in the protocol file: a number, or a list with one for each image

    parameters = (T1, KAPPA)

    def signal(self, tissue: Tissue) -> Array:
        """The signal at M0 = 1, of shape (images, voxels)."""
        left = np.cos(tissue["kappa"] * np.pi / 2)
        return 1 - (1 - left) * np.exp(-tissue.column(self.delay_ms) / tissue["T1"])
