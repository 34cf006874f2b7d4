"""The paper's holdout cost over a grid of bandwidths (λ) and regularisations (ρ)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from perk_cli.estimators.regression import Regression
from perk_cli.estimators.training import Sampler, relative_errors
from perk_cli.physics.tissue import Array
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map, spans

_BLOCK = 8192
"""Test samples in one task: more take more memory, and fewer more calls. Each block has its own random stream, so
another size draws other samples."""


def _squared_errors(sampler: Sampler, stacked: Regression, weights: dict[str, float], span: slice) -> Array:
    """The weighted sum over one block of unseen samples, for each ρ whose weights `stacked` holds."""
    forward, protocol = sampler.forward, sampler.forward.protocol
    signals, truth = sampler.unseen(span.stop - span.start, 1 + span.start // _BLOCK)
    totals = []
    for guess in stacked.predict(sampler.regressors(signals, truth)).reshape(-1, len(protocol.targets), len(signals.T)):
        if not sampler.calibration:
            guess = forward.latent.decode(np.clip(guess, forward.latent.low, forward.latent.high))
        estimates = dict(zip(protocol.targets, guess, strict=True))
        errors = (w * relative_errors(protocol, n, estimates[n], truth[n]) ** 2 for n, w in weights.items())
        totals.append(sum(error.sum() for error in errors))
    return np.array(totals)


def holdout_costs(
    sampler: Sampler,
    bandwidths: Sequence[float],
    regularisations: Sequence[float],
    weights: dict[str, float],
    test_samples: int,
    threads: int,
    journal: Journal,
) -> Array:
    """The weighted normalised RMSE of the regression alone, before any refinement: (λ, ρ)."""

    def row(bandwidth: float) -> Array:
        spectrum = sampler.spectrum(bandwidth, threads, Journal(chatty=False))
        each = [spectrum.solve(rho) for rho in regularisations]
        stacked = replace(
            each[0], weights=np.vstack([r.weights for r in each]), linear=np.vstack([r.linear for r in each])
        )
        parts = ordered_map(
            lambda s: _squared_errors(sampler, stacked, weights, s), spans(test_samples, _BLOCK), threads
        )
        return np.sqrt(sum(parts) / (test_samples * sum(weights.values())))

    return np.array([row(value) for value in journal.progress(bandwidths, len(bandwidths), "bandwidths")])
