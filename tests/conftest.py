import shutil
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import perk_cli
from tests.helpers import FILES, perk, read

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def trained():
    """The model of a bundled protocol, trained once."""
    return cache(lambda name: perk_cli.train(perk_cli.load_protocol(f"{name}.yaml")))


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """A small simulated scan in `scan/`, with its model, and its maps in `maps/`."""
    folder = tmp_path_factory.mktemp("clean")
    scan = folder / "scan"
    perk("simulate --config spgr_dess.yaml --shape 24 28 10 --out", scan)
    perk("train --config spgr_dess.yaml --out", scan / "m.h5")
    images = [scan / name for name in FILES]
    perk("estimate --model", scan / "m.h5", "--images", images, "--kappa", scan / "b1.nii.gz", "--out", folder / "maps")
    return folder


class Scan:
    """A copy of the clean scan in the working folder."""

    def __init__(self, clean):
        self.maps = {name: read(clean / "maps" / f"{name}.nii.gz") for name in ("M0", "T1", "T2")}
        self.inside = read("mask.nii.gz") > 0
        self.stack = np.stack([read(name) for name in FILES], axis=-1)

    def command(self, images=FILES, kappa="b1.nii.gz"):
        return ["estimate", "--model", "m.h5", "--images", *images, *(["--kappa", kappa] if kappa else [])]

    def assert_same(self, rtol=1e-3, where=None, gain=1.0, reader=lambda name: read(f"perk_maps/{name}.nii.gz")):
        where = self.inside if where is None else where
        for name, expected in self.maps.items():
            scale = gain if name == "M0" else 1
            np.testing.assert_allclose(reader(name)[where], scale * expected[where], rtol=rtol)


@pytest.fixture
def scan(clean, tmp_path):
    shutil.copytree(clean / "scan", tmp_path, dirs_exist_ok=True)
    return Scan(clean)


@pytest.fixture
def _no_report(monkeypatch):
    """For tests of perk map that never look at the report, which takes most of a small fit's time."""
    monkeypatch.setattr("perk_cli.report.page.write_report", lambda *_: None)
