"""Which files and options go into a fit, where there is more than one to choose from."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import edit_json, glob, perk, read, refused
from tests.phantom import AFFINE, KAPPA, M0, OBJECT, T1, TISSUE, X, assert_right, gre, noisy, spgr, vfa, write
from tests.roads import by_steps

pytestmark = pytest.mark.usefixtures("_no_report")

ANAT, FMAP, OUT = "bids/sub-1/anat/sub-1_", "bids/sub-1/fmap/sub-1_", "out/sub-1/anat/sub-1_"
BATCH = "batch bids out participant"


def angles(prefix=ANAT):
    return [write(f"{prefix}flip-{angle}_VFA", noisy(spgr(angle)), gre(angle)) for angle in (4, 18)]


def double_angle(kappa=KAPPA):
    for angle in (60, 120):
        write(f"{FMAP}flip-{angle}_TB1DAM", M0 * np.sin(np.radians(angle) * kappa), gre(angle, 9000))


def planned(*args):
    """How many files each scan that is to do has."""
    return dict(re.findall(r"^(sub-\S+) +to do +\d+ +(\d+) files", perk(*args, "--dry-run").stdout, re.MULTILINE))


def test_afi_is_taken_before_a_double_angle_scan():
    angles()
    double_angle()
    assert "κ from TB1DAM" in perk(BATCH, "--dry-run").stdout
    cosine = np.cos(np.radians(60) * KAPPA)
    for number, tr, level in ((1, 20, 5 + cosine), (2, 100, 1 + 5 * cosine)):
        write(f"{FMAP}acq-tr{number}_TB1AFI", M0 * level, gre(60, tr))
    assert "κ from TB1AFI" in perk(BATCH, "--dry-run").stdout


def test_smoothing_takes_the_noise_of_raw_b1_scans_out_of_t1():
    angles()
    double_angle(KAPPA + 0.03 * np.random.default_rng(0).standard_normal(KAPPA.shape))
    spreads = []
    for option in ("", "--smooth-kappa 6"):
        perk(BATCH, "--mask auto", option)
        spreads.append(np.std(1000 * read(f"{OUT}T1map.nii.gz")[TISSUE] / T1[TISSUE]))
    assert spreads[1] < spreads[0] / 2
    assert_right(path=f"{OUT}T1map.nii.gz", unit=1000)


def test_the_offset_of_a_b1_map_is_taken_off():
    angles()
    write(f"{FMAP}TB1map", 500 + 1000 * KAPPA, {})
    perk(BATCH, "--mask auto --kappa-scale 1500 --kappa-offset 500")
    assert_right(path=f"{OUT}T1map.nii.gz", unit=1000, within=0.003)


def test_a_lone_image_does_not_join_two_whole_measurements():
    for label in "ab":
        angles(f"{ANAT}acq-{label}_")
    write(f"{ANAT}acq-c_flip-9_VFA", noisy(spgr(9)), gre(9))
    table = refused(BATCH, "--dry-run", says="1 failed").stdout
    states = re.findall(r"^(sub-\S+) +(.+?)  ", table, re.MULTILINE)
    assert states == [("sub-1_acq-c", "failed"), ("sub-1_acq-a", "to do"), ("sub-1_acq-b", "to do")]


def test_an_image_of_a_collection_that_lies_on_another_grid_is_named():
    angles()
    write(f"{ANAT}flip-9_VFA", noisy(spgr(9))[::2], gre(9), AFFINE @ np.diag([2, 1, 1, 1]))
    assert "sub-1_flip-9_VFA.nii.gz: on another grid" in perk(BATCH, "--mask auto").stderr
    assert "left-out" in [each["code"] for each in json.loads(Path(f"{OUT}run.json").read_text())["findings"]]


def test_one_persons_mask_does_not_serve_a_study():
    angles()
    angles("bids/sub-2/anat/sub-2_")
    refused(BATCH, "--dry-run --mask", write("mask", OBJECT), says=["mask.nii.gz", "several examinations"])
    assert planned(BATCH, "--mask mask.nii.gz --participant-label 2") == {"sub-2": "2"}


@pytest.mark.parametrize(("shard", "subjects"), [(0, "24"), (1, "135"), (2, "24")])
def test_shards_may_count_from_zero_or_one(shard, subjects):
    for n in range(1, 6):
        angles(f"bids/sub-{n}/anat/sub-{n}_")
    assert list(planned(BATCH, f"--shard {shard}/2")) == [f"sub-{n}" for n in subjects]


def test_a_folder_that_calls_itself_a_derivative_is_not_searched():
    angles("in/raw/sub-1/anat/sub-1_")
    angles("in/denoised/sub-2/anat/sub-2_")
    Path("in/denoised/dataset_description.json").write_text('{"DatasetType": "derivative"}')
    result = perk("map in --dry-run")
    assert "in/denoised: it holds derivatives" in result.stderr
    assert set(re.findall(r"sub-\d_spgr", result.stdout)) == {"sub-1_spgr"}


def test_the_mask_of_a_row_comes_before_that_of_the_command():
    images, half = ";".join(vfa()), OBJECT & (X > 0)
    rows = [f"1\t{images}\tb1.nii.gz\t{write('half', half)}", f"2\t{images}\tb1.nii.gz\tn/a"]
    Path("study.tsv").write_text("\n".join(["subject\timages\tkappa\tmask", *rows]))
    perk("batch study.tsv out participant --mask mask.nii.gz")
    for subject, mask in ((1, half), (2, OBJECT)):
        np.testing.assert_array_equal(read(f"out/sub-{subject}/anat/sub-{subject}_T1map.nii.gz") > 0, mask)


def test_two_rows_that_would_share_a_name_are_refused():
    images = ";".join(vfa())
    Path("study.tsv").write_text(f"subject\timages\npilot 1\t{images}\npilot-1\t{images}\n")
    refused("batch study.tsv out participant --dry-run", says=["study.tsv:3", "repeats an earlier row"])


def test_a_sidecar_may_differ_from_the_protocol_by_rounding_and_no_more():
    command = ["estimate --config p.yaml --kappa b1.nii.gz --dry-run --images", vfa()]
    edit_json("fa18.json", FlipAngle=18.08)
    perk(*command)
    edit_json("fa18.json", FlipAngle=18.2)
    refused(*command, says=["fa18.nii.gz", "18.2"])


def test_the_command_that_init_gives_takes_the_same_volumes():
    write("in/b1", KAPPA)
    for angle in (4, 18):  # the first volume has not reached the steady state
        write(f"in/fa{angle}", np.stack([noisy(spgr(angle, 30)), noisy(spgr(angle))], axis=-1), gre(angle))
    assert_right(path=by_steps(glob(folder="in"), hints="--volumes 2") / "T1.nii.gz")
