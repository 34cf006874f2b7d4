"""κ from flip-angle mapping scans. Voxels with no solution are NaN."""

import numpy as np

from perk_cli.physics.tissue import Array


def actual_flip_angle(short: Array, long: Array, tr_ratio: float, flip_deg: float) -> Array:
    """From the signals that are followed by the short and the long TR; `tr_ratio` is long over short.

    It assumes both TRs far below T1, and complete spoiling.
    """
    with np.errstate(all="ignore"):
        ratio = long / short
        return np.arccos((ratio * tr_ratio - 1) / (tr_ratio - ratio)) / np.radians(flip_deg)


def double_angle(single: Array, double: Array, flip_deg: float) -> Array:
    """From fully relaxed images at `flip_deg` and at twice that."""
    with np.errstate(all="ignore"):
        return np.arccos(double / (2 * single)) / np.radians(flip_deg)


def bloch_siegert(phase_difference: Array, nominal_shift_rad: float) -> Array:
    """From the phase with the pulse at +ω less that at −ω, which is 2 κ² × the nominal shift of one pulse.

    The difference is unwrapped into the cycle that starts just below zero, so κ² × shift must stay below 15π/16.
    """
    unwrapped = (phase_difference + np.pi / 8) % (2 * np.pi) - np.pi / 8
    with np.errstate(all="ignore"):
        return np.sqrt(unwrapped / (2 * nominal_shift_rad))


def smooth_within(values: Array, inside: Array, fwhm_voxels: Array) -> Array:
    """A Gaussian average over the voxels `inside` alone, which also fills small holes. NaN far from them."""
    from scipy.ndimage import gaussian_filter

    width = fwhm_voxels / np.sqrt(8 * np.log(2))
    weight = gaussian_filter(inside.astype(np.float64), width, mode="nearest")
    total = gaussian_filter(np.where(inside, values, 0.0), width, mode="nearest")
    return np.divide(total, weight, out=np.full(values.shape, np.nan), where=inside | (weight > 0.05))
