"""The engine against the paper's formulas, written out directly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from perk_cli import load_protocol
from perk_cli.estimators import small_systems
from perk_cli.estimators.holdout import holdout_costs
from perk_cli.estimators.kernels import RandomFeatures
from perk_cli.estimators.model import Calibration
from perk_cli.estimators.regression import Scaling, exact_spectrum, feature_spectrum
from perk_cli.estimators.statistics import closed_form, monte_carlo
from perk_cli.estimators.training import fit, prepare
from perk_cli.runtime.journal import Journal
from tests.helpers import SIGMA, rmse

RNG = np.random.default_rng(0)
INPUTS, UNSEEN = RNG.uniform(-1, 1, (2, 2, 300)).astype(np.float32)
TARGETS = np.array([np.sin(3 * INPUTS[0]) * INPUTS[1], 5 + INPUTS[0] ** 2], float)
SCALING = Scaling(np.zeros(2), np.full(2, 0.5))


def batch(block):
    return INPUTS[:, 100 * block :][:, :100], TARGETS[:, 100 * block :][:, :100]


def by_features(count, affine=False, seed=1):
    kernel = RandomFeatures.draw(count, 2, np.random.default_rng(seed))
    return feature_spectrum(batch, 3, SCALING, kernel, affine, 2, Journal())


def raw_sampler(**training):
    data = load_protocol("paper.yaml").as_data() | {"known": {"kappa": {"prior": "uniform", "range": [0.8, 1.2]}}}
    calibration = Calibration(1.1, SIGMA, 0.06, (0.03, 0.035, 0.05, 0.035, 1.0))
    return prepare(load_protocol(data).with_training(**training), calibration, 1, Journal())


def test_exact_estimator_with_a_rho_for_each_target():
    def kernel(a, b):
        return np.exp(-0.5 * (((a[:, :, None].astype(float) - b[:, None]) / 0.5) ** 2).sum(axis=0))

    gram, centring = kernel(INPUTS, INPUTS), np.eye(300) - 1 / 300
    ours = exact_spectrum(batch, 3, SCALING, False).solve(np.array([1e-3, 1e-6])).predict(UNSEEN)
    for row, target, rho in zip(ours, TARGETS, (1e-3, 1e-6), strict=True):
        embedded = kernel(INPUTS, UNSEEN) - gram.mean(axis=1, keepdims=True)
        solved = np.linalg.solve(centring @ gram @ centring + 300 * rho * np.eye(300), centring @ target)
        assert_allclose(row, target.mean() + solved @ embedded, atol=1e-5)


def test_blocks_give_the_ridge_solution_on_all_samples():
    spectrum = by_features(40)
    lifted, unseen = (np.sqrt(2 / 40) * spectrum.kernel.lift(SCALING.apply(x)).astype(float) for x in (INPUTS, UNSEEN))
    covariance = np.cov(np.vstack([lifted, TARGETS]), bias=True)
    weights = np.linalg.solve(covariance[:40, :40] + 1e-4 * np.eye(40), covariance[:40, 40:])
    expected = TARGETS.mean(axis=1, keepdims=True) + weights.T @ (unseen - lifted.mean(axis=1, keepdims=True))
    assert_allclose(spectrum.solve(1e-4).predict(UNSEEN), expected, atol=1e-5)


@pytest.mark.parametrize("affine", [False, True])
def test_random_features_converge_to_the_exact_estimator(affine):
    exact = exact_spectrum(batch, 3, SCALING, affine).solve(1e-3).predict(UNSEEN)
    gaps = [
        np.mean([rmse(by_features(z, affine, s).solve(1e-3).predict(UNSEEN), exact) for s in range(2)])
        for z in (20, 200, 2000)
    ]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]
    assert gaps[2] < 0.005


def test_the_affine_term_extrapolates_a_line():
    def line(block):
        return batch(block)[0], 2 + 3 * batch(block)[0][:1].astype(float)

    kernel = RandomFeatures.draw(30, 2, np.random.default_rng(0))
    for spectrum in (
        exact_spectrum(line, 3, SCALING, True),
        feature_spectrum(line, 3, SCALING, kernel, True, 1, Journal()),
    ):
        assert spectrum.solve(1e-6).predict(np.array([[10.0], [-4.0]]))[0, 0] == pytest.approx(32, rel=1e-5)


@pytest.mark.parametrize("training", [{"features": 300, "samples": 20000}, {"kernel": "exact", "samples": 600}])
@pytest.mark.parametrize("sigma", [SIGMA, 3 * SIGMA])
def test_closed_forms_agree_with_monte_carlo(training, sigma):
    model, draws = fit(raw_sampler(**training), 2, Journal()), 40_000
    tissue = {"M0": 0.77, "T1": 832, "T2": 79.6, "kappa": 1.05}
    bias, covariance = closed_form(model, tissue, sigma)
    sampled_bias, sampled = monte_carlo(model, tissue, sigma, draws, 0, 2)
    variance = np.diag(covariance)
    assert (abs(bias - sampled_bias) < 4 * np.sqrt(variance / draws)).all()
    assert (abs(covariance - sampled) < 4 * np.sqrt((np.outer(variance, variance) + covariance**2) / draws)).all()


def test_holdout_cost_is_that_of_a_model_trained_at_each_setting():
    sampler = raw_sampler(features=60, samples=5000)
    costs = holdout_costs(sampler, [1.0, 3.0], [1e-9, 1e-4], {"T1": 3, "T2": 1}, 2000, 2, Journal())
    signals, truth = sampler.unseen(2000, 1)
    for (i, j), cost in np.ndenumerate(costs):
        config = sampler.forward.protocol.with_training(bandwidth=[1.0, 3.0][i], regularisation=[1e-9, 1e-4][j])
        model = fit(replace(sampler, forward=type(sampler.forward)(config)), 1, Journal())
        t1, t2 = model.solve(signals, {"kappa": truth["kappa"]}).latent
        assert cost == pytest.approx(
            np.sqrt(np.mean(0.75 * (t1 / truth["T1"] - 1) ** 2 + 0.25 * (t2 / truth["T2"] - 1) ** 2)), rel=1e-4
        )


@given(st.integers(1, 6), st.integers(0, 2**32))
def test_small_systems_match_lapack(size, seed):
    rng = np.random.default_rng(seed)
    columns, right = rng.standard_normal((size, 12, 5)), rng.standard_normal((size, 5))
    inverse = np.linalg.inv(np.einsum("idv,jdv->vij", columns, columns))
    assert_allclose(
        small_systems.solve(small_systems.gram(columns), right), np.einsum("vij,jv->iv", inverse, right), atol=1e-10
    )
    assert_allclose(small_systems.inverse_diagonal(small_systems.gram(columns)), np.einsum("vii->iv", inverse))
