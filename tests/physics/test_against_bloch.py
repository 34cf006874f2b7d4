import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

from perk_cli import load_protocol
from perk_cli.physics.registry import BUILT_IN
from perk_cli.physics.tissue import Tissue
from tests import bloch
from tests.helpers import SHARED, needs_shared

tissues = pytest.mark.parametrize(("t1", "t2", "kappa"), [(832, 79.6, 1.0), (350, 70, 0.7), (1400, 320, 1.25)])


def signal(tissue, **scan):
    return BUILT_IN[scan["sequence"]].model_validate(scan).signal(Tissue(tissue))[:, 0]


@needs_shared
def test_dess_matches_the_reference_table():
    rows = list(csv.DictReader((SHARED / "reference/dess_signals.csv").read_text().splitlines()))
    assert len(rows) == 15
    for row in ({key: float(value) for key, value in row.items()} for row in rows):
        tissue = {"T1": row["T1_ms"], "T2": row["T2_ms"], "kappa": row["kappa"]}
        ours = signal(tissue, sequence="dess", **{key: row[key] for key in ("flip_deg", "tr_ms", "te_ms")})
        assert_allclose(ours, [row["echo1"], row["echo2"]], rtol=1e-8)


def test_the_papers_protocol_gives_the_stated_signals():
    ours = 0.77 * load_protocol("spgr_dess.yaml").signals({"T1": 832, "T2": 79.6, "kappa": 1})[:, 0]
    assert_allclose(ours, [0.05032236, 0.05683372, 0.08681508, 0.05603695], atol=1e-8)


@tissues
@pytest.mark.parametrize("increment", [None, 50, 117])
def test_spgr(t1, t2, kappa, increment):
    scan = {"sequence": "spgr", "flip_deg": [5, 25], "tr_ms": 12, "te_ms": 4, "spoil_deg": increment}
    expected = [bloch.spgr(t1, t2, kappa * flip, 12, 4, increment) for flip in (5, 25)]
    assert_allclose(abs(signal({"T1": t1, "T2": t2, "kappa": kappa}, **scan)), expected, rtol=1e-5)


@tissues
def test_dess(t1, t2, kappa):
    ours = signal(
        {"T1": t1, "T2": t2, "kappa": kappa}, sequence="dess", flip_deg=[30, 12], tr_ms=[17.5, 30], te_ms=4.67
    )
    expected = [*bloch.dess(t1, t2, 30 * kappa, 17.5, 4.67), *bloch.dess(t1, t2, 12 * kappa, 30, 4.67)]
    assert_allclose(ours, expected, rtol=1e-6)


@tissues
@pytest.mark.parametrize(("cycle", "hz"), [(180, 0), (0, 30), (90, -45), (270, -45)])
def test_bssfp(t1, t2, kappa, cycle, hz):
    tissue = {"T1": t1, "T2": t2, "kappa": kappa, "off_resonance": hz}
    ours = signal(tissue, sequence="bssfp", flip_deg=40, tr_ms=6, phase_cycle_deg=cycle)
    assert_allclose(abs(ours), abs(bloch.bssfp(t1, t2, 40 * kappa, 6, 3, cycle, hz)), rtol=1e-6)


@pytest.mark.parametrize("inversion", [1.0, 0.8])
def test_ir(inversion):
    ours = signal({"T1": 900, "inversion": inversion}, sequence="ir", ti_ms=[50, 400, 1100], tr_ms=2550)
    assert_allclose(abs(ours), [bloch.ir(900, ti, 2550, inversion) for ti in (50, 400, 1100)], rtol=1e-9)


def test_se():
    assert_allclose(signal({"T2": 70}, sequence="se", te_ms=[10, 20, 30]), bloch.cpmg(900, 70, 1, 10, 3), rtol=1e-9)


@tissues
@pytest.mark.parametrize("refocus", [180, 130])
def test_cpmg_with_its_first_echoes_left_out(t1, t2, kappa, refocus):
    scan = {"sequence": "cpmg", "te_ms": list(range(30, 330, 10)), "spacing_ms": 10, "refocus_deg": refocus}
    expected = bloch.cpmg(t1, t2, kappa, 10, 32, refocus)[2:]
    assert_allclose(abs(signal({"T1": t1, "T2": t2, "kappa": kappa}, **scan)), expected, atol=1e-10)


@tissues
def test_fisp(t1, t2, kappa):
    protocol = load_protocol("fisp.yaml")
    (scan,) = protocol.scans
    expected = bloch.fisp(t1, t2, kappa * np.array(scan.flip_deg), scan.tr_ms, 2, 20)
    assert_allclose(protocol.signals({"T1": t1, "T2": t2, "kappa": kappa})[:, 0], expected, atol=1e-10)


def test_two_pools_add_with_their_phase():
    protocol = load_protocol(
        {
            "scans": [
                {"sequence": "bssfp", "flip_deg": 20, "tr_ms": 6, "phase_cycle_deg": 0},
                {"sequence": "ir", "ti_ms": 450, "tr_ms": 4000},
                {"sequence": "dess", "flip_deg": 33, "tr_ms": 17.5, "te_ms": 5},
            ],
            "pools": 2,
            "latent": {"fraction": {"prior": "uniform", "range": [0, 0.5]}},
            "fixed": {"T1_fast": 500, "T2_fast": 20, "T1_slow": 1000, "T2_slow": 80, "off_resonance": 8},
        }
    )
    fast, slow = (
        np.array(
            [bloch.bssfp(t1, t2, 20, 6, 3, 0, 8), sign * bloch.ir(t1, 450, 4000, 1), *bloch.dess(t1, t2, 33, 17.5, 5)]
        )
        for t1, t2, sign in ((500, 20, 1), (1000, 80, -1))
    )
    assert_allclose(protocol.signals({"fraction": 0.3})[:, 0], abs(0.3 * fast + 0.7 * slow), rtol=1e-6)
