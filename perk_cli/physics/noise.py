"""Noise in MR images. σ is always the standard deviation of one real channel."""

import numpy as np

from perk_cli.physics.tissue import Array

PAPER_SIGMA = 3.8607e-4
_LEAST_BACKGROUND = 200


def add_noise(signals: Array, sigma: Array | float, signed: Array, rng: np.random.Generator) -> Array:
    """Rician magnitudes. `signed` images stay complex, and share a random phase in each voxel."""
    real, imaginary = rng.standard_normal((2, *signals.shape), np.float32) * np.asarray(sigma, np.float32)
    real += signals
    if not signed.any():
        return np.hypot(real, imaginary)
    phase = np.exp(2j * np.pi * rng.random(signals.shape[1])).astype(np.complex64)
    noisy = (real + 1j * imaginary) * phase
    noisy[~signed] = np.abs(noisy[~signed])
    return noisy


def chi_squared_quantile(degrees: float, z: float) -> float:
    """The quantile of χ² at the normal score `z`, by Wilson and Hilferty: within 4% at the median."""
    return degrees * (1 - 2 / (9 * degrees) + z * (2 / (9 * degrees)) ** 0.5) ** 3


def background_sigma(magnitudes: Array) -> float | None:
    """σ from the darkest voxels of (images, voxels), or None unless they are Rayleigh noise in every image.

    Skull-stripped, filtered and sum-of-squares images fail that test, and their background would mislead.
    """
    squares = np.square(magnitudes, dtype=np.float64)
    energy = squares.sum(axis=0)
    ranked = np.sort(energy[np.isfinite(energy) & (energy > 0)])
    if ranked.size < _LEAST_BACKGROUND:
        return None
    degrees = 2 * len(magnitudes)
    reach = chi_squared_quantile(degrees, 3.7) / chi_squared_quantile(degrees, 0)
    count = max(ranked.size // 50, 20)
    for _ in range(30):
        count = int(np.searchsorted(ranked, reach * ranked[count // 2], side="right"))
    if not _LEAST_BACKGROUND <= count < 0.9999 * ranked.size:
        return None
    dark = (energy > 0) & (energy <= ranked[count - 1])
    power = squares[:, dark].mean(axis=1)
    slack = 1 / np.sqrt(count)
    if np.abs(power / power.mean() - 1).max() > 0.5 + 5 * slack:
        return None
    shape = magnitudes[:, dark].mean(axis=1, dtype=np.float64) ** 2 / power  # π / 4 for Rayleigh noise
    if np.abs(shape - np.pi / 4).max() > 0.03 + slack:
        return None
    return float(np.sqrt(power.mean() / 2))
