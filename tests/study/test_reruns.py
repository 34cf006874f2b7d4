"""What a study keeps between runs: its models, its earlier results, and its medians."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from perk_cli import load_model
from tests.helpers import glob, perk, read
from tests.phantom import M0, T1, vfa, write

BATCH, OUT = "batch study.tsv out participant --mask mask.nii.gz", "out/sub-1/anat/sub-1_"


def manifest(files, run="n/a"):
    Path("study.tsv").write_text(f"subject\trun\timages\tkappa\n1\t{run}\t{';'.join(files)}\tb1.nii.gz\n")


def tally(*args):
    return perk(BATCH, *args).stdout.splitlines()[-1]


def test_overwrite_redoes_what_is_up_to_date():
    manifest(vfa())
    assert [tally(), tally(), tally("--overwrite")] == ["1 done", "1 up to date", "1 done"]


def test_another_model_of_the_same_protocol_makes_a_result_stale():
    files = vfa(training={"regressors": "raw"})
    manifest(files)
    train = ["train --config p.yaml --overwrite --kappa b1.nii.gz --images", files, "--sigma"]
    perk(*train, "1.5")
    first = load_model("p.h5").protocol.as_data()
    assert [tally("--model p.h5"), tally("--model p.h5 --dry-run")] == ["1 done", "1 up to date"]
    perk(*train, "3")
    assert load_model("p.h5").protocol.as_data() == first
    assert tally("--model p.h5 --dry-run") == "1 to do"


def test_a_changed_map_of_a_prior_trains_the_model_again():
    manifest(vfa(latent={"T1": {"prior": "empirical", "maps": ["earlier.nii.gz"], "range_ms": [300, 4000]}}))
    rng = np.random.default_rng(0)
    for mean in (900, 1400):
        before = glob("*", "out/code/models")
        write("earlier", rng.normal(mean, 100, M0.shape))
        assert tally("--config p.yaml") == "1 done"
        (new,) = set(glob("*", "out/code/models")) - set(before)
        assert load_model(new).protocol.draw(2000, rng)["T1"].mean() == pytest.approx(mean, abs=20)


def test_a_result_that_is_set_aside_does_not_replace_an_earlier_one():
    files, maps = vfa(), []
    for run, options in ((1, ""), (2, ""), (1, "--gain spgr=2"), (2, "")):
        manifest(files, run)
        perk(BATCH, options)
        if run == 1:
            maps.append(Path(f"{OUT}run-1_M0map.nii.gz").read_bytes())
    assert maps[0] != maps[1]
    assert [path.read_bytes() for path in glob("**/*run-1_M0map.nii.gz", "out/.superseded")] == maps


def test_the_medians_of_a_study_are_in_seconds():
    manifest(vfa())
    perk(BATCH)
    perk("batch study.tsv out group")
    median = pytest.approx(np.median(T1[read("mask.nii.gz") > 0]) / 1000, rel=0.03)
    assert json.loads(Path(f"{OUT}run.json").read_text())["summary"]["T1"] == median
    (row,) = csv.DictReader(Path("out/group.tsv").read_text().splitlines(), delimiter="\t")
    assert float(row["median_T1_s"]) == median
