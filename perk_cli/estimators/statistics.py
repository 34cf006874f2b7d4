"""An estimator's bias and covariance at one tissue. Rows are M0, then the latent parameters."""

import numpy as np

from perk_cli.estimators.fitter import Fitter
from perk_cli.estimators.model import Model
from perk_cli.physics.noise import add_noise
from perk_cli.physics.tissue import Array
from perk_cli.runtime.parallel import ordered_map, spans

_GAUSSIAN_FROM_SNR = 10
"""At this SNR a Rician's standard deviation is within 0.3% of σ, and at 3 it is 3% short. A higher limit would only
send more cases to Monte Carlo."""


def _truth(model: Model, tissue: dict[str, float]) -> tuple[Array, Array]:
    """The true parameters, and the noiseless images (images, 1)."""
    signals = tissue["M0"] * model.protocol.signals({name: tissue[name] for name in model.protocol.priors})
    return np.array([tissue[name] for name in ("M0", *model.protocol.latent)]), signals


def closed_form_obstacle(model: Model, tissue: dict[str, float], sigma: float) -> str | None:
    """Why `closed_form` does not hold, or None if it does."""
    settings = model.protocol.training
    if not settings.raw:
        return "the signals are normalised"
    if settings.refine:
        return "the estimate is refined"
    if settings.affine:
        return "the estimator has an affine term"
    if _truth(model, tissue)[1].min() < _GAUSSIAN_FROM_SNR * sigma:
        return f"an image's SNR is below {_GAUSSIAN_FROM_SNR}"
    return None


def closed_form(model: Model, tissue: dict[str, float], sigma: float) -> tuple[Array, Array]:
    """Taking each magnitude as Gaussian, with mean sqrt(s² + σ²) and variance σ²."""
    truth, signals = _truth(model, tissue)
    regression, known = model.regression, [tissue[name] for name in model.protocol.given]
    scaling = regression.scaling
    mean = (np.concatenate([np.hypot(signals[:, 0], sigma), known]) - scaling.centre) / scaling.bandwidth
    variance = np.zeros(len(mean) + 1)
    variance[: len(signals)] = (sigma / scaling.bandwidth[: len(signals)]) ** 2
    expected, covariance = regression.kernel.moments(regression.weights, np.append(mean, 1), variance)
    return expected + regression.linear[:, -1] - truth, covariance


def monte_carlo(
    model: Model, tissue: dict[str, float], sigma: float, draws: int, seed: int, threads: int
) -> tuple[Array, Array]:
    """The bias and covariance over `draws` noisy copies of one tissue."""
    truth, signals = _truth(model, tissue)
    known = {name: np.full(1, tissue[name], np.float32) for name in model.protocol.given}

    fitter = Fitter(model).pinned({name: tissue[name] for name in model.protocol.whole_scan or ()})

    def block(span: slice) -> Array:
        rng = np.random.default_rng([seed, span.start])
        noisy = add_noise(np.repeat(signals, span.stop - span.start, axis=1), sigma, model.protocol.signed, rng)
        solution = fitter.solve(model.forward.observe(noisy), known)
        return np.vstack([solution.m0, solution.latent])

    estimates = np.hstack(list(ordered_map(block, spans(draws, 4096), threads))).astype(np.float64)
    return estimates.mean(axis=1) - truth, np.cov(estimates)
