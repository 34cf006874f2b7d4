"""Each bundled protocol through every command."""

import json
from pathlib import Path

import numpy as np
import pytest

from perk_cli import load_protocol
from tests.helpers import DATA, edit_json, glob, needs_shared, perk, read, record, refused

WHITE = {"T1": 832, "T2": 79.6}


@pytest.mark.parametrize(
    "name", ["spgr_dess", "vfa", "vfa_spoiling", "ir", "se", "cpmg", "spgr_bssfp", "fisp", "myelin_dess"]
)
def test_simulate_train_estimate_vpm_holdout_and_analyze(name):
    data = load_protocol(f"{name}.yaml").with_training(samples=12_000).as_data()
    points = {1: 400, 2: 150, 3: 45}.get(len(data["latent"]), 5)
    Path("p.yaml").write_text(json.dumps(data | {"vpm": {"points": points, "clusters": 6}}))
    perk("simulate --config p.yaml --shape 24 28 1 --out .")
    perk("train --config p.yaml")
    inputs = ["--images", *glob(), *([] if "kappa" in data["latent"] else ["--kappa", "b1.nii.gz"])]
    perk("estimate --model p.h5 --uncertainty", inputs)
    perk("vpm --config p.yaml --mask mask.nii.gz --out grid", inputs)
    white = read("truth/labels.nii.gz") == 1
    if name == "myelin_dess":
        assert read("perk_maps/fraction.nii.gz")[white].mean() == pytest.approx(0.15, abs=0.03)
    else:
        assert not record()["warnings"]
        for key in WHITE.keys() & data["latent"]:
            assert np.median(read(f"perk_maps/{key}.nii.gz")[white]) == pytest.approx(WHITE[key], rel=0.01)
            assert np.median(read(f"grid/{key}.nii.gz")[white]) == pytest.approx(WHITE[key], rel=0.08)
    perk("holdout --config p.yaml --samples 2000 --test-samples 500 --log2-bandwidths 2")
    assert load_protocol("perk_holdout/best.yaml").as_data()["scans"] == data["scans"]
    at = ",".join(f"{key}={np.median(read(f'truth/{key}.nii.gz')[white])}" for key in data["latent"])
    point = json.loads(perk("analyze --model p.h5 --json --draws 1000 --at", at).stdout)["points"][0]
    if name != "myelin_dess":
        assert point["sd"] == pytest.approx(point["cramer_rao_sd"], rel=0.1)


@pytest.mark.parametrize("name", ["spgr_dess", "vfa", "ir", "se", "cpmg", "spgr_bssfp", "myelin_dess"])
def test_init_recovers_the_scans_from_sidecars(name):
    perk(f"simulate --config {name}.yaml --shape 4 4 1 --out .")
    result = perk(
        "init --sequence se" if name == "se" else "init", [path for path in glob("*.*") if path.stem != "simulation"]
    )
    assert "could not tell" in result.stdout
    derived, original = (
        sorted((image.sequence, sorted(image.settings.items())) for image in load_protocol(path).images)
        for path in ("protocol.yaml", f"{name}.yaml")
    )
    assert derived == original
    refused("init", glob(), says="--overwrite")


def test_init_says_what_is_missing(scan):
    refused("init b1.nii.gz", says=["b1.nii.gz", "no sidecar"])
    refused("init spgr5.nii.gz", says="cannot reveal T1")
    refused("init spgr5.nii.gz --sequence spg", says="'spgr'?")
    edit_json("spgr5.json", RepetitionTime=None, RepetitionTimeExcitation=None)
    refused("init spgr5.nii.gz spgr15.nii.gz", says=["spgr5.nii.gz", "RepetitionTime"])


@needs_shared
def test_init_follows_bids_inheritance():
    perk("init", glob(folder=DATA / "bids_layouts/qmri_irt1/sub-01/anat"))
    (scan,) = load_protocol("protocol.yaml").scans
    assert (scan.sequence, scan.tr_ms, scan.ti_ms) == ("ir", (2550,), (50, 400, 1100, 2500))
