"""Combining the complex images of many coils, with one set of sensitivities for all the scans.

Arrays are (images, coils, ...).
"""

from dataclasses import dataclass

import numpy as np

from perk_cli.physics.tissue import Array

_VIRTUAL_COILS = 4
"""One virtual coil has nulls, where it shows no sensitivities, but four seldom share one. Each adds a smoothed copy of
every coil to the time and memory."""
RUN = 16
"""Voxels are sampled in runs of this many, since faint tissue shows only in the mean energy of several."""
_LEAST_AIR = 20
"""Samples of the background for each coil. Whitening by a covariance from this many loses about 1/20 of the squared
SNR; a higher limit leaves more scans with no whitening."""


@dataclass(frozen=True)
class Combiner:
    """`whitening` (coils, coils) makes the noise independent, with the mean `variance` that it had, or 0 if unknown.

    `virtual` (coils, few) are the combinations that hold the most signal.
    """

    whitening: Array
    variance: float
    virtual: Array


def _covariance(samples: Array) -> Array:
    flat = samples.transpose(1, 0, 2).reshape(samples.shape[1], -1).astype(np.complex128)
    return flat @ flat.conj().T / flat.shape[1]


def _whitening(covariance: Array) -> tuple[Array, float]:
    values, vectors = np.linalg.eigh(covariance)
    variance = float(values.mean())
    # A dead or doubled channel has a direction with no noise and no signal.
    gains = np.where(values > 1e-6 * variance, np.sqrt(variance / np.maximum(values, 1e-6 * variance)), 0)
    return ((vectors * gains) @ vectors.conj().T).astype(np.complex64), variance


def _background(samples: Array) -> Array | None:
    """The covariance of the sampled voxels that hold only noise, if there are any."""
    images, coils, _ = samples.shape

    def by_run(values: Array) -> Array:
        return np.square(np.abs(values), dtype=float).mean(axis=(0, 1)).reshape(-1, RUN).mean(axis=1).repeat(RUN)

    energy = by_run(samples)
    dark = energy <= np.quantile(energy, 0.05)
    for _ in range(6):  # whitened noise has a known spread of energy, so the darkest voxels grow into the whole air
        if dark.sum() * images < 2 * coils:
            return None
        whitening, variance = _whitening(_covariance(samples[:, :, dark]))
        white = whitening @ samples
        dark = by_run(white) < variance * (1 + 3 / np.sqrt(images * coils * RUN))
    # Tissue has the same pattern over the coils in every image, and noise has not.
    first, second = (each / np.linalg.norm(each, axis=0) for each in white[:2, :, dark])
    alike = float(np.mean(np.square(np.abs((first * second.conj()).sum(axis=0))))) if dark.any() else 1.0
    enough = dark.sum() * images >= _LEAST_AIR * coils
    return _covariance(samples[:, :, dark]) if enough and alike < 1.3 / coils + 0.02 else None


def plan_combination(samples: Array) -> Combiner:
    """From runs of voxels (images, coils, voxels) that are spread over the field of view."""
    coils = samples.shape[1]
    sound = np.isfinite(samples).all(axis=(0, 1)) & samples.any(axis=1).all(axis=0)
    samples = samples[:, :, sound.reshape(-1, RUN).all(axis=1).repeat(RUN)]
    noise = _background(samples) if samples.size else None
    whitening, variance = (np.eye(coils, dtype=np.complex64), 0.0) if noise is None else _whitening(noise)
    signal = _covariance(whitening @ samples) if samples.size else np.eye(coils)
    return Combiner(whitening, variance, np.linalg.eigh(signal)[1][:, -_VIRTUAL_COILS:].astype(np.complex64))


def combine(combiner: Combiner, block: Array, window: tuple[int, ...]) -> Array:
    """Complex images (images, x, y, z) of a block (images, coils, x, y, z).

    Each voxel's sensitivities are the leading eigenvector of the coils' covariance over a `window` and all images. One
    power step from the virtual coils finds it; several are needed since any one has nulls.
    """
    from scipy.ndimage import uniform_filter

    images, coils, *shape = block.shape
    broken = ~np.isfinite(block).all(axis=(0, 1)).ravel()
    scale = np.float32(np.abs(block.real).max(where=np.isfinite(block), initial=1e-30))
    white = (combiner.whitening / scale) @ np.where(broken, 0, block.reshape(images, coils, -1))
    seen = (combiner.virtual.conj().T @ white).conj()
    steps = np.stack([sum(white[i] * seen[i, k] for i in range(images)) for k in range(seen.shape[1])])
    steps = uniform_filter(steps.reshape(-1, *shape), (1, *window), mode="mirror").reshape(steps.shape)
    steps -= np.float32(images * combiner.variance / float(scale) ** 2) * combiner.virtual.T[:, :, None]
    strongest = np.linalg.norm(steps, axis=1).argmax(axis=0)
    lead = np.take_along_axis(steps, strongest[None, None], 0)[0]
    lead /= np.linalg.norm(lead, axis=0) + np.float32(1e-30)
    sensitivities = np.conj(sum(step * (step.conj() * lead).sum(axis=0) for step in steps))
    combined = (sensitivities * white).sum(axis=1) * (
        scale / (np.linalg.norm(sensitivities, axis=0) + np.float32(1e-30))
    )
    return np.where(broken, np.nan, combined).reshape(images, *shape)
