"""Slice profiles and diffusion, against shaped pulses and diffusing spins, and through to the maps."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from perk_cli import PerkError, estimate, load_protocol, simulate, train
from tests import bloch
from tests.helpers import SIGMA, glob, perk, read, record, refused
from tests.phantom import LABELS, M0, T2, assert_right, gre, noisy, spin_echo, write

T1_RANGE = {"T1": {"prior": "loguniform", "range_ms": [100, 5000]}}
T2_RANGE = {"T2": {"prior": "loguniform", "range_ms": [10, 2500]}}
SINC = {"time_bandwidth": 2}
SPOILER = {"spoiler_mt_per_m": 40, "spoiler_ms": 3}


def signal(scan, t1, **fixed):
    return simulate(load_protocol({"scans": [scan], "latent": T1_RANGE, "fixed": fixed}), {"T1": t1})


@pytest.mark.parametrize(
    ("kappa", "width", "angles", "bandwidth"),
    [(1, 1, [180] * 8, 2), (0.8, 1.3, [180] * 8, 4), (1.2, 3, [180] * 8, 2), (1, 1.2, [165, 140, 130, 130, 130], 2)],
)
def test_an_echo_train_across_the_slice(kappa, width, angles, bandwidth):
    times = [10 * (n + 1) for n in range(len(angles))]
    scan = {"sequence": "cpmg", "te_ms": times, "refocus_deg": angles, "slice_profile": {"time_bandwidth": bandwidth}}
    expected = bloch.selective_cpmg(900, 70, kappa, 10, angles, bandwidth, width)
    assert_allclose(signal(scan, 900, T2=70, kappa=kappa, refocus_width=width), expected, rtol=6e-3)


@pytest.mark.parametrize(("flip", "bandwidth"), [(10, 2), (60, 2), (30, 6)])
def test_spgr_across_the_slice(flip, bandwidth):
    scan = {"sequence": "spgr", "flip_deg": flip, "tr_ms": 50, "slice_profile": {"time_bandwidth": bandwidth}}
    assert_allclose(signal(scan, 500), bloch.selective_spgr(500, flip, 50, bandwidth), rtol=6e-3)


def test_a_table_of_samples_is_the_pulse_that_it_holds():
    t = np.linspace(-0.5, 0.5, 1001)
    Path("rf.csv").write_text("amplitude\n" + "\n".join(map(str, 7 * np.sinc(4 * t) * np.cos(np.pi * t) ** 2)))
    text = "scans: [{sequence: spgr, flip_deg: [5, 40], tr_ms: 50, slice_profile: %s}]\nlatent: " + str(T1_RANGE)
    found = []
    for pulse in ("{time_bandwidth: 4}", "{samples: rf.csv, time_bandwidth: 4}", "{samples: rf.csv}"):
        Path("p.yaml").write_text(text % pulse)
        found.append(simulate(load_protocol("p.yaml"), {"T1": 800}))
    assert_allclose(found[1], found[0], rtol=3e-3)
    assert found[2][0] / found[2][1] == pytest.approx(found[0][0] / found[0][1], rel=3e-3)


@pytest.mark.parametrize("diffusivity", [0.7, 3])
def test_dess_with_diffusing_spins(diffusivity):
    scan = {"sequence": "dess", "flip_deg": 30, "tr_ms": 17.5, "te_ms": 4.67, **SPOILER}
    expected = bloch.diffusing(600, 90, 30, 17.5, 4.67, 40, 3, diffusivity)
    assert_allclose(signal(scan, 600, T2=90, diffusivity=diffusivity), expected, rtol=2e-3)


def test_rf_spoiling_with_diffusing_spins():
    scan = {"sequence": "spgr", "flip_deg": 35, "tr_ms": 10, "te_ms": 2, "spoil_deg": 50}
    expected = bloch.diffusing(400, 200, 35, 10, 2, 40, 3, 1, increment=50)[0]
    assert_allclose(signal(scan | SPOILER, 400, T2=200, diffusivity=1), expected, rtol=2e-3)
    assert abs(signal(scan, 400, T2=200)[0] / expected - 1) > 0.01


def test_a_spoiler_leaves_no_bias_once_the_protocol_has_it():
    data = load_protocol("spgr_dess.yaml").as_data()
    data["scans"][2] |= SPOILER
    echoes = bloch.diffusing(832, 79.6, 30, 17.5, 4.67, 40, 3, 0.8)
    clean = 0.77 * np.array([*(bloch.spgr(832, 79.6, flip, 12.2, 4.67) for flip in (5, 15)), *echoes])
    images = noisy(np.repeat(clean[:, None], 20_000, axis=1), SIGMA)
    maps = estimate(train(load_protocol(data | {"fixed": {"diffusivity": 0.8}})), images, kappa=1)
    ideal = estimate(train(load_protocol("spgr_dess.yaml")), images, kappa=1)
    print([f"{each[key].mean() / true - 1:.2%}" for each in (maps, ideal) for key, true in (("T1", 832), ("T2", 79.6))])
    assert (maps["T1"].mean(), maps["T2"].mean()) == pytest.approx((832, 79.6), rel=0.005)
    assert ideal["T2"].mean() < 0.9 * 79.6


def test_two_spoilers_reveal_the_diffusivity():
    scan = {"sequence": "dess", "flip_deg": [35, 18], "tr_ms": 25, "te_ms": 5, "spoiler_ms": 3}
    latent = T1_RANGE | T2_RANGE | {"diffusivity": {"prior": "uniform", "range": [0.1, 3.5]}}
    model = train(load_protocol({"scans": [scan | {"spoiler_mt_per_m": [10, 45]}], "latent": latent}))
    pairs = [bloch.diffusing(700, 50, flip, 25, 5, size, 3, 1.4) for flip, size in ((35, 10), (18, 45))]
    maps = estimate(model, np.reshape(pairs, (4, 1)))
    assert [maps[key][0] for key in latent] == pytest.approx([700, 50, 1.4], rel=0.02)


@pytest.mark.parametrize(
    ("scan", "fixed", "words"),
    [
        ({"spoiler_ms": 3}, {"diffusivity": 1}, "both"),
        (SPOILER, {}, "depends on diffusivity"),
        (SPOILER, {"diffusivity": 0.0008}, "mm²/s"),
        (SPOILER | {"spoiler_ms": 0.003}, {"diffusivity": 1}, "milliseconds"),
        (SPOILER | {"spoiler_mt_per_m": 0.04}, {"diffusivity": 1}, "mT/m"),
        ({}, {"diffusivity": 1}, "no scan depends"),
        ({"slice_profile": {"width": 2}}, {}, "time_bandwidth"),
    ],
)
def test_settings_that_would_mislead_are_refused(scan, fixed, words):
    with pytest.raises(PerkError, match=words):
        signal({"sequence": "dess", "flip_deg": 30, "tr_ms": 20, "te_ms": 5} | scan, 800, T2=80, **fixed)


def echoes(trains, **fields):
    images = M0[..., None] * np.array(trains)[LABELS]
    for n in range(images.shape[-1]):
        write(f"e{n + 1}", noisy(images[..., n]), spin_echo(10 * (n + 1), EchoNumber=n + 1, **fields))
    return glob("e*.nii.gz")


@pytest.mark.parametrize(("kappa", "width"), [(0.8, 1.2), (1.2, 2)])
def test_the_default_finds_the_refocusing_width(kappa, width):
    trains = [bloch.selective_cpmg(1000, t2, kappa, 10, [180] * 10, width=width) for t2 in (65, 100, 500)]
    files = echoes([trains[0], *trains], SeriesNumber=4, MRAcquisitionType="2D")
    perk("init", files)
    perk("estimate --config protocol.yaml --mask auto --images", files)
    assert record()["whole_scan"]["refocus_width"] == pytest.approx(width, rel=0.1)
    assert_right("T2", T2, within=0.01)
    assert np.median(abs(read("perk_maps/kappa.nii.gz")[LABELS > 0] - 1)) == pytest.approx(0.2, abs=0.03)
    assert not record()["warnings"]
    perk(f"estimate --config protocol.yaml --mask auto --known refocus_width={width} --out given --images", files)
    assert record("given")["whole_scan"] == {"refocus_width": width}
    assert_right("T2", T2, path="given/T2.nii.gz", within=0.003)
    perk("vpm --config protocol.yaml --mask auto --points 120 --out grid --images", files)
    assert_right("T2", T2, path="grid/T2.nii.gz", within=0.04)


@pytest.mark.parametrize("dimensions", ["2D", "3D", None])
def test_ideal_exponentials_through_the_default(dimensions):
    files = echoes([np.exp(-np.arange(10, 130, 10) / t2) for t2 in (80, 65, 100, 500)], MRAcquisitionType=dimensions)
    text = perk("init", files).stdout
    assert "sequence: cpmg" in text
    assert ("whole_scan" in text) == (dimensions != "3D")
    perk("estimate --config protocol.yaml --mask auto --images", files)
    assert_right("T2", T2, within=0.005)
    assert not record()["warnings"], record()["whole_scan"]
    assert "known:" in perk("init --with-kappa --out -", files).stdout
    assert "sequence: se" in perk("init --sequence se --out -", files).stdout


def test_separate_scans_and_short_trains_stay_exponentials():
    files = [write(f"s{n}", M0, spin_echo(10 * n, SeriesNumber=n, EchoNumber=1)) for n in range(1, 7)]
    assert "sequence: se" in perk("init --out -", files).stdout
    files = [write(f"d{n}", M0, spin_echo(te, SeriesNumber=1, EchoNumber=n)) for n, te in ((1, 12), (2, 96))]
    assert "sequence: se" in perk("init --out -", files).stdout


def test_init_says_what_dess_needs_and_takes_it():
    files = [write(f"e{n}", M0, gre(30, 25, te, SequenceName="*de3d2", EchoNumber=n)) for n, te in ((1, 7), (2, 43))]
    assert "25% at 156" in perk("init --out -", files).stdout
    result = perk("init --set spoiler_mt_per_m=17.8 --set spoiler_ms=1.76", files)
    assert load_protocol("protocol.yaml").scans[0].spoiler_ms == (1.76,)
    assert "diffusivity is taken as 1" in result.stderr
    refused("init --out - --set spoiler=3", files, says="spoiler_ms")


def test_the_noise_floor_settles_beside_the_turning_point():
    files = echoes([np.exp(-np.arange(10, 330, 10) / t2) / 40 for t2 in (80, 65, 100, 500)])
    perk("init", files)
    perk("estimate --config protocol.yaml --mask auto --rician --known refocus_width=40 --images", files)
    assert_right("T2", T2, within=0.005)
    assert record()["counts"]["not_converged"] < 50
