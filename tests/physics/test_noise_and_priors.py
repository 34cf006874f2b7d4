import numpy as np
import pytest
from scipy import stats

from perk_cli import load_protocol
from perk_cli.physics.fisher import relative_bounds
from perk_cli.physics.noise import add_noise
from perk_cli.physics.priors import Prior
from tests.helpers import SIGMA


def test_noise_is_rician():
    noisy = add_noise(np.full((1, 20000), 3.0), 2.0, np.array([False]), np.random.default_rng(0))
    assert stats.kstest(noisy[0], stats.rice(1.5, scale=2).cdf).pvalue > 0.001


@pytest.mark.parametrize(("tissue", "bound"), [((0.77, 832, 79.6), (16.5, 0.98)), ((1, 4000, 2000), (218, 192))])
def test_cramer_rao_bound_matches_the_prototypes(tissue, bound):
    values = {"T1": tissue[1], "T2": tissue[2], "kappa": np.linspace(0.9, 1.1, 21)}
    relative = relative_bounds(load_protocol("spgr_dess.yaml"), values, SIGMA / tissue[0])[0]
    assert np.sqrt(np.mean(relative[1:] ** 2, axis=1)) * tissue[1:] == pytest.approx(bound, rel=0.02)


def test_draws_are_physical_and_follow_their_prior():
    drawn = load_protocol("spgr_dess.yaml").draw(5000, np.random.default_rng(0))
    assert (drawn["T2"] <= drawn["T1"]).all()
    assert stats.kstest(drawn["kappa"], stats.uniform(0.5, 1).cdf).pvalue > 0.001
    t1 = load_protocol("vfa.yaml").draw(5000, np.random.default_rng(0))["T1"]
    assert stats.kstest(t1, stats.loguniform(10, 10000).cdf).pvalue > 0.001


def test_an_empirical_prior_is_a_clipped_kernel_density():
    values = np.random.default_rng(0).normal(0.7, 0.1, 20000)
    prior = Prior(prior="empirical", range=(0.5, 2)).fitted_to(values[values > 0.5])
    shares = np.array([0.1, 0.5, 0.9])
    assert prior.support[0] == 0.5
    assert prior.quantile(shares) == pytest.approx(stats.truncnorm(-2, 13, 0.7, 0.1).ppf(shares), abs=0.005)
