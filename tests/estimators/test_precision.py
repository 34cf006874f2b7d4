"""The default estimator against bounds, and against other solvers."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats

from perk_cli import estimate, load_protocol, simulate, train
from perk_cli.physics.fisher import relative_bounds
from tests import bloch
from tests.helpers import SIGMA, rmse


def population(count, seed=0):
    rng = np.random.default_rng(seed)
    t1, t2 = np.exp(rng.uniform(np.log([300, 25]), np.log([3500, 600]), (3 * count, 2))).T
    keep = np.flatnonzero(t2 <= t1 / 2)[:count]
    return {"M0": rng.uniform(0.6, 1, count), "T1": t1[keep], "T2": t2[keep], "kappa": rng.uniform(0.7, 1.3, count)}


def bounds(protocol, truth):
    relative = relative_bounds(protocol, {name: truth[name] for name in protocol.priors}, SIGMA)[0] / truth["M0"]
    return {name: row * truth[name] for name, row in zip(("M0", "T1", "T2"), relative, strict=True)}


@pytest.mark.parametrize("gain", [1e-6, 1, 1e9])
def test_rmse_is_at_the_bound_at_any_gain_and_intervals_cover(trained, gain):
    model, truth = trained("spgr_dess"), population(100_000)
    images = gain * simulate(model.protocol, truth, sigma=SIGMA)
    maps = estimate(model, images, kappa=truth["kappa"], uncertainty=True)
    assert maps.sigma == pytest.approx(gain * SIGMA, rel=0.05)
    assert not maps.warnings
    for name, bound in bounds(model.protocol, truth).items():
        scale = gain if name == "M0" else 1
        ratio = rmse(maps[name] / scale, truth[name]) / rmse(bound, 0)
        covered = np.mean(abs(maps[name] - scale * truth[name]) < 1.96 * maps[f"{name}_sd"])
        print(f"{name}: RMSE / bound {ratio:.3f}, covered {covered:.1%}")
        assert ratio == pytest.approx(1, abs=0.03)
        assert 0.935 < covered < 0.965


def test_rmse_in_each_corner_of_the_range(trained):
    """Where the bound passes 9% of the value, the fit is not linear in the noise, and least squares exceeds it."""
    model, excess = trained("spgr_dess"), {True: [], False: []}
    for (t1, t2), kappa, m0 in product([(300, 25), (300, 150), (3500, 25), (3500, 600)], (0.7, 1.3), (0.6, 1.0)):
        truth = {"M0": m0, "T1": t1, "T2": t2, "kappa": kappa}
        maps = estimate(model, simulate(model.protocol, truth | {"M0": np.full(60_000, m0)}, sigma=SIGMA), kappa=kappa)
        for name, (bound,) in bounds(model.protocol, truth).items():
            excess[bound < 0.09 * truth[name]].append(abs(rmse(maps[name], truth[name]) / bound - 1))
    print(
        f"{len(excess[True])} cases within {max(excess[True]):.1%}, "
        f"{len(excess[False])} within {max(excess[False]):.1%}"
    )
    assert max(excess[True]) < 0.03
    assert len(excess[False]) == 4
    assert max(excess[False]) < 0.045


def test_csf_is_estimated(trained):
    model = trained("spgr_dess")
    maps = estimate(model, simulate(model.protocol, {"T1": np.full(20000, 4000), "T2": 2000}, sigma=SIGMA), kappa=1)
    assert rmse(maps["T1"], 4000) < 230
    assert rmse(maps["T2"], 2000) < 200


def test_tissue_from_the_bloch_simulation_is_recovered(trained):
    images = [
        *(bloch.spgr(1100, 95, 0.9 * flip, 12.2, 4.67) for flip in (5, 15)),
        *bloch.dess(1100, 95, 27, 17.5, 4.67),
    ]
    maps = estimate(trained("spgr_dess"), 250 * np.array(images)[:, None], kappa=0.9)
    assert [maps[name][0] for name in ("M0", "T1", "T2")] == pytest.approx([250, 1100, 95], rel=3e-4)


def test_refinement_reaches_scipys_bounded_minimum(trained):
    model, truth = trained("spgr_dess"), population(60)
    truth["T2"][:10], truth["T1"][10:20] = 6, 9000
    truth["T1"][:10] = 300
    images = simulate(model.protocol, truth, sigma=5 * SIGMA)
    maps = estimate(model, images, kappa=truth["kappa"], sigma=5 * SIGMA, uncertainty=True)
    assert (maps.status[:20] == 4).sum() > 12
    for voxel, kappa in enumerate(truth["kappa"]):

        def residual(x, voxel=voxel, kappa=kappa):
            return x[0] * model.protocol.signals({"T1": x[1], "T2": x[2], "kappa": kappa})[:, 0] - images[:, voxel]

        best = optimize.least_squares(
            residual,
            [1, 1000, 80],
            bounds=([0, 100, 10], [9, 5000, 2500]),
            x_scale=[1, 1e3, 1e2],
            gtol=1e-14,
            ftol=1e-13,
        ).x
        for name, value in zip(("M0", "T1", "T2"), best, strict=True):
            assert abs(maps[name][voxel] - value) < 0.05 * maps[f"{name}_sd"][voxel]


def test_rician_fit_is_the_maximum_likelihood_and_removes_the_floors_bias(trained):
    model, sigma = trained("se"), 0.04
    images = simulate(model.protocol, {"T2": np.full(4000, 40)}, sigma=sigma)
    plain, rician = (estimate(model, images, sigma=sigma, rician=flag)["T2"] for flag in (False, True))
    assert abs(rician.mean() - 40) < 0.4 < plain.mean() - 40
    te = np.array(model.protocol.scans[0].te_ms)
    for voxel in range(10):

        def cost(x, voxel=voxel):
            return -stats.rice.logpdf(images[:, voxel], x[0] * np.exp(-te / x[1]) / sigma, scale=sigma).sum()

        assert rician[voxel] == pytest.approx(optimize.minimize(cost, [1, 40], method="Nelder-Mead").x[1], rel=0.003)


def test_voxels_that_run_out_of_steps_are_marked():
    model = train(load_protocol("spgr_dess.yaml").with_training(max_steps=1, features=2))
    truth = population(500)
    maps = estimate(model, simulate(model.protocol, truth), kappa=truth["kappa"])
    assert np.mean(maps.status == 5) > 0.9
    assert any("converge" in warning for warning in maps.warnings)


@pytest.mark.parametrize(("fraction", "m0"), [(0.15, 0.77), (0.03, 0.86)])
def test_myelin_fraction(trained, fraction, m0):
    model, kappa = trained("myelin_dess"), np.linspace(0.9, 1.1, 20000)
    pools = {"T1_fast": 500, "T2_fast": 20, "T1_slow": 1000, "T2_slow": 80}
    images = simulate(model.protocol, pools | {"M0": m0, "fraction": fraction, "kappa": kappa}, sigma=SIGMA)
    maps = estimate(model, images, kappa=kappa, sigma=SIGMA, uncertainty=True)
    print(
        f"fraction {fraction}: RMSE {rmse(maps['fraction'], fraction):.4f}, "
        f"bias {maps['fraction'].mean() - fraction:.4f}"
    )
    assert rmse(maps["fraction"], fraction) <= 0.035
    assert np.median(maps["fraction_sd"]) == pytest.approx(maps["fraction"].std(), rel=0.1)


def test_cpmg_removes_the_bias_of_stimulated_echoes(trained):
    echoes = bloch.cpmg(1000, 60, 0.7, 10, 16)[:, None]
    maps = estimate(trained("cpmg"), echoes)
    assert [maps["T2"][0], maps["kappa"][0]] == pytest.approx([60, 0.7], rel=2e-3)
    plain = {
        "scans": [{"sequence": "se", "te_ms": list(range(10, 170, 10))}],
        "latent": {"T2": {"prior": "loguniform", "range_ms": [5, 500]}},
    }
    assert estimate(train(load_protocol(plain)), echoes)["T2"][0] > 66


def test_bssfp_finds_the_off_resonance_everywhere_in_its_period(trained):
    model = trained("spgr_bssfp")
    truth = population(5000) | {"off_resonance": np.linspace(-100, 100, 5000)}
    maps = estimate(model, simulate(model.protocol, truth, sigma=SIGMA), kappa=truth["kappa"])
    assert np.mean(abs((maps["off_resonance"] - truth["off_resonance"] + 100) % 200 - 100) < 3) > 0.995
    assert np.mean(abs(maps["T2"] / truth["T2"] - 1) < 0.1) > 0.99


def test_fingerprinting_is_as_good_as_matching_an_exact_dictionary(trained):
    model, rng = trained("fisp"), np.random.default_rng(1)
    truth = {"T1": rng.uniform(700, 1500, 600), "T2": rng.uniform(55, 120, 600)}
    images = simulate(model.protocol, truth, sigma=0.01)
    assert np.iscomplexobj(images)
    assert len(images) >= 500
    grid = np.array(np.meshgrid(600 * 1.02 ** np.arange(54), 45 * 1.02 ** np.arange(60))).reshape(2, -1)
    atoms = np.hstack([model.protocol.signals({"T1": t1, "T2": t2}) for t1, t2 in np.array_split(grid, 25, axis=1)])
    matched = grid[:, abs(images.T @ (atoms / np.linalg.norm(atoms, axis=0))).argmax(axis=1)]
    maps = estimate(model, images)
    for name, row in zip(truth, matched, strict=True):
        assert rmse(maps[name], truth[name]) <= 1.1 * rmse(row, truth[name])
    assert maps["M0"].mean() == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("is_complex", [True, False])
def test_a_fingerprint_mixes_with_magnitude_scans(is_complex):
    flips = (8 + 40 * np.sin(np.arange(90) / 9.0) ** 2).tolist()
    fisp = {"sequence": "fisp", "flip_deg": flips, "tr_ms": 14, "te_ms": 2, "ti_ms": 20, "complex": is_complex}
    data = load_protocol("spgr_dess.yaml").as_data()
    protocol = load_protocol(data | {"scans": [fisp, *data["scans"]], "training": {"samples": 20000}})
    truth = population(500)
    maps = estimate(train(protocol), simulate(protocol, truth, sigma=SIGMA), kappa=truth["kappa"])
    for name in ("M0", "T1", "T2"):
        assert np.quantile(abs(maps[name] / truth[name] - 1), 0.99) < 0.03


@pytest.mark.parametrize("name", ["cpmg", "fisp", "vfa_spoiling"])
def test_the_learned_signal_model_follows_the_exact_one(trained, name):
    forward = trained(name).forward
    values = forward.protocol.draw(100, np.random.default_rng(5))
    exact = forward.protocol.signals(values)
    assert forward.surrogate
    assert (np.linalg.norm(forward.images(values) - exact, axis=0) < 2e-4 * np.linalg.norm(exact, axis=0)).all()
    position = forward.latent.encode(np.array([values[n] for n in forward.latent.names]))
    known = {n: values[n] for n in forward.protocol.known}
    learned, differenced = (
        f.linearise(position, known) for f in (forward, type(forward)(forward.protocol, None, forward.subspace))
    )
    assert np.quantile(np.linalg.norm(learned - differenced, axis=1) / np.linalg.norm(exact, axis=0), 0.99) < 3e-3


@pytest.mark.parametrize("name", ["mpm", "mp2rage", "megre", "spin_lock", "vfa", "spgr_dess"])
def test_no_noiseless_voxel_stops_short_with_status_0(trained, name):
    model = trained(name)
    truth = model.protocol.draw(20_000, np.random.default_rng(1))
    maps = estimate(model, simulate(model.protocol, truth), known={key: truth[key] for key in model.protocol.known})
    first = next(iter(model.protocol.latent))
    assert abs(maps[first] / truth[first] - 1)[maps.status == 0].max() < 0.02
