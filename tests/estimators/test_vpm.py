import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from perk_cli import load_protocol, simulate
from perk_cli.estimators.forward import Forward
from perk_cli.estimators.vpm import GridSearch, best_by_products, best_by_tree, over_grid
from perk_cli.runtime.journal import Journal
from tests.helpers import SIGMA


@pytest.mark.parametrize("search", [best_by_tree, best_by_products])
@given(size=st.integers(2, 9), signed=st.booleans(), seed=st.integers(0, 2**32))
def test_both_searches_find_the_largest_correlation(search, size, signed, seed):
    rng = np.random.default_rng(seed)
    atoms, signals = (rng.random((size, count)) - 0.5 * signed for count in (2500, 70))
    atoms /= np.linalg.norm(atoms, axis=0)
    assert (search(atoms, signals) == abs(signals.T @ atoms).argmax(axis=1)).all()


def test_the_papers_grid_gives_the_atom_of_exhaustive_search():
    config = over_grid(load_protocol("paper.yaml"))
    kappa = np.repeat([0.9, 1.1], 150)
    tissue = {"M0": np.tile([1, 0.5, 0], 100), "T1": np.linspace(300, 2500, 300), "T2": 90, "kappa": kappa}
    images = simulate(config, tissue, sigma=SIGMA)
    solution = GridSearch(Forward(config), {"kappa": kappa}, 2, Journal()).solve(images, {"kappa": kappa})
    t1, t2 = (axis.ravel() for axis in np.meshgrid(np.logspace(1.5, 3.5, 500), np.logspace(0.5, 3, 500)))
    for value in (0.9, 1.1):
        atoms = config.signals({"T1": t1, "T2": t2, "kappa": value})
        norms = np.linalg.norm(atoms, axis=0)
        atoms /= norms
        for voxel in np.flatnonzero(kappa == value):
            best = (products := images[:, voxel] @ atoms).argmax()
            assert solution.latent[:, voxel] == pytest.approx([t1[best], t2[best]], rel=1e-6)
            assert solution.m0[voxel] == pytest.approx(products[best] / norms[best], rel=1e-5)
