"""A sidecar's SpinLockTime is in seconds. The sidecars and signals here are written without perk."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from tests.helpers import perk, read, save

SECONDS = {"a": "0.04", "b": "0.002", "c": "0.08", "d": "0.01"}
FILES = [f"{name}.nii" for name in SECONDS]
T1RHO_SECONDS = np.linspace(0.03, 0.09, 8 * 8 * 4).reshape(8, 8, 4)


@pytest.fixture(autouse=True)
def _scans(_own_folder):
    for name, seconds in SECONDS.items():
        save(f"{name}.nii", 1000 * np.exp(-float(seconds) / T1RHO_SECONDS), np.eye(4))
        Path(f"{name}.json").write_text(f'{{"SpinLockTime": {seconds}}}')


def test_init_gives_the_times_in_ms():
    perk("init", FILES)
    (scan,) = yaml.safe_load(Path("protocol.yaml").read_text())["scans"]
    assert scan["sequence"] == "spin_lock"
    assert sorted(scan["tsl_ms"]) == pytest.approx([2, 10, 40, 80])


def test_the_map_from_the_sidecars_is_in_ms():
    perk("init", FILES)
    perk("estimate --config protocol.yaml --images", FILES)
    assert_allclose(read("perk_maps/T1rho.nii.gz"), 1000 * T1RHO_SECONDS, rtol=2e-3)
