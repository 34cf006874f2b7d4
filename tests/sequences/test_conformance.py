"""What every registered sequence must do."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from perk_cli.engine.derivative import derivative
from perk_cli.engine.graph import Untraceable
from perk_cli.engine.kernel import Kernel
from perk_cli.physics.tissue import Tissue
from perk_cli.sequences.registry import BUILT_IN

EXAMPLES = {
    "spgr": {"flip_deg": [2, 20], "tr_ms": 8, "te_ms": 3},
    "dess": {"flip_deg": [15, 35], "tr_ms": [15, 40], "te_ms": 5},
    "ir": {"ti_ms": [50, 700, 2000], "tr_ms": 3000},
    "se": {"te_ms": [10, 40, 90]},
    "cpmg": {"te_ms": [10, 20, 40]},
    "bssfp": {"flip_deg": 30, "tr_ms": 5, "phase_cycle_deg": [0, 180]},
    "fisp": {"flip_deg": [10, 40, 0, 25], "tr_ms": [10, 12, 11, 13], "te_ms": 2, "ti_ms": 20},
    "megre": {"te_ms": [2, 5, 9]},
    "mp2rage": {"ti_ms": [700, 2500], "flip_deg": [4, 5], "spacing_ms": 7, "tr_ms": 5000, "shots": 150, "te_ms": 2},
    "look_locker": {"ti_ms": [20, 300, 1200]},
    "vtr": {"tr_ms": [200, 2000], "te_ms": 8},
    "spin_lock": {"tsl_ms": [0, 5, 30]},
}
pytestmark = pytest.mark.parametrize("name", BUILT_IN)
seeds = st.integers(0, 2**32)


def build(name, seed=0):
    scan = BUILT_IN[name].model_validate({"sequence": name, **EXAMPLES[name]})
    rng = np.random.default_rng(seed)
    spacing = {p.name: (np.geomspace if p.unit == "ms" else np.linspace)(*p.usual, 1000) for p in scan.parameters}
    values = {key: rng.choice(grid, 7) for key, grid in spacing.items()}
    if name == "spgr":  # ideal spoiling leaves only T2*
        del values["T2"]
    if name == "look_locker":  # a readout can only lower the level that the signal recovers to
        values["b_over_a"] += 1.1
    if {"T1", "T2"} <= set(values):
        values["T2"] = np.minimum(values["T1"], values["T2"])
    return scan, values


@given(seeds)
def test_signal_has_a_bounded_row_for_each_image_and_voxels_do_not_mix(name, seed):
    scan, values = build(name, seed)
    signal = scan.signal(Tissue(values))
    assert signal.shape == (len({image.name for image in scan.images("x")}), 7)
    assert (abs(signal) <= 1.11).all()
    assert not scan.nonnegative or (signal >= 0).all()
    assert_allclose(
        scan.signal(Tissue({key: value[3] for key, value in values.items()}))[:, 0], signal[:, 3], atol=1e-14
    )


@cache
def compiled(name):
    """The magnitude and its derivative by each parameter, as the engine makes them from `signal`."""
    scan, values = build(name)

    def function(rows):
        signal = list(abs(scan.signal(Tissue(dict(zip(values, rows, strict=True)))))[:, 0])
        return [*signal, *(slope for variable in rows[:, 0] for slope in derivative(signal, variable))]

    return Kernel(function, ["f4"] * len(values), ["f4"] * len(scan.images("x")) * (1 + len(values)))


@given(seeds)
def test_the_traced_signal_and_its_slopes_hold_in_float32(name, seed):
    scan, values = build(name, seed)
    if scan.costly:  # a learned copy is traced in its place
        with pytest.raises((Untraceable, TypeError, ValueError)):
            compiled(name)
        return
    values = {key: row.astype(np.float32).astype(float) for key, row in values.items()}
    signal = abs(scan.signal(Tissue(values)))
    found = np.empty((1 + len(values), *signal.shape), np.float32)
    compiled(name)(list(values.values()), list(found.reshape(-1, 7)))
    assert (abs(found[0] - signal) < 2e-5 * signal.max(axis=0)).all()
    for (key, row), slope in zip(values.items(), found[1:], strict=True):
        scale = np.maximum(abs(row), 1)
        up, down = (abs(scan.signal(Tissue(values | {key: row + scale * step}))) for step in (1e-7, -1e-7))
        expected = (up - down) / 2e-7
        assert (abs(slope * scale - expected) < 2e-4 * (signal.max(axis=0) + abs(expected))).all()


def test_it_depends_on_each_declared_parameter_and_changes_none(name):
    scan, values = build(name)
    before = {key: value.copy() for key, value in values.items()}
    signal = scan.signal(Tissue(values))
    for key, value in values.items():
        assert (value == before[key]).all()
        assert abs(scan.signal(Tissue(values | {key: value * 0.9})) - signal).max() > 1e-6


def test_settings_survive_json(name):
    scan, _ = build(name)
    assert type(scan).model_validate_json(scan.model_dump_json()) == scan
