"""Which file is which image."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.helpers import FILES, NAMES, drop_sidecars, edit_json, glob, perk, read, record, refused, save, warned


def rename(new_names):
    for old, new in zip(NAMES, new_names, strict=True):
        for path in glob(f"{old}.*"):
            path.rename(new + path.name[len(old) :])
    return [f"{name}.nii.gz" for name in new_names]


@pytest.mark.parametrize("sidecars", [True, False])
def test_a_glob_with_kappa_mask_and_unrelated_files(scan, sidecars):
    save("anat.nii.gz", np.ones((5, 5, 5), np.float32))
    Path("broken.nii.gz").write_bytes(b"")
    if not sidecars:
        drop_sidecars()
    log = perk(scan.command(glob()), "--mask mask.nii.gz").stderr
    scan.assert_same()
    assert "skipping anat.nii.gz" in log
    assert f"spgr15 <- spgr15.nii.gz (by {'sidecar' if sidecars else 'name'})" in log
    assert not record()["warnings"]


def test_a_glob_of_everything(scan):
    perk(scan.command(glob("*")))
    scan.assert_same()


def test_sidecars_alone(scan):
    perk(scan.command(sorted(rename("dcba"))))
    scan.assert_same()


def test_names_are_whole_tokens_in_any_case(scan):
    drop_sidecars()
    perk(scan.command(sorted(rename(["s1_SPGR5_reg", "s1-Spgr15", "DESS-E1 copy", "é_dess_e2"]))))
    scan.assert_same()


def test_sidecars_win_over_names_with_a_warning(scan):
    rename(["a", "b", "c", "d"])
    for old, new in zip("abcd", ["spgr15", "spgr5", "dess_e1", "dess_e2"], strict=True):
        for path in glob(f"{old}.*"):
            path.rename(new + path.name[1:])
    perk(scan.command())
    scan.assert_same()
    assert warned("sidecar was followed")


@pytest.mark.parametrize("keep", ["EchoTime", "EchoNumber", None])
def test_echoes_in_shell_order(keep):
    Path("p.yaml").write_text(
        f"scans: [{{sequence: se, te_ms: {list(range(10, 130, 10))}}}]\nlatent: "
        f"{{T2: {{prior: loguniform, range_ms: [5, 3000]}}}}"
    )
    perk("simulate --config p.yaml --shape 16 16 1 --out .")
    drop_sidecars()
    for echo in range(1, 13):
        name = f"scan_{echo}" if keep else f"T2_e{echo}"
        Path(f"se_e{echo}.nii.gz").rename(f"{name}.nii.gz")
        if keep:
            Path(f"{name}.json").write_text(f'{{"{keep}": {echo / 100 if keep == "EchoTime" else echo}}}')
    perk("estimate --config p.yaml --images", glob())
    assert read("perk_maps/T2.nii.gz")[read("truth/labels.nii.gz") == 1] == pytest.approx(79.6, rel=0.01)


def test_order_given_is_used_and_said(scan):
    drop_sidecars()
    assert "in the order given" in perk(scan.command(rename("zayb"))).stderr
    scan.assert_same()
    assert not record()["warnings"]


def test_sparse_sidecars_with_strings_and_rounding(scan):
    files = rename("abcd")
    Path("a.json").write_text('{"FlipAngle": "5", "RepetitionTime": 2.5, "RepetitionTimeExcitation": "0.0122"}')
    Path("b.json").write_text('{"FlipAngle": 15.01, "RepetitionTime": 0.01221}')
    Path("c.json").write_text('{"FlipAngle": 30, "RepetitionTime": 0.0175, "EchoNumber": 1, "EchoTime": 0.0047}')
    Path("d.json").write_text(
        '{"FlipAngle": 30, "RepetitionTime": 0.0175, "EchoNumber": 2, "EchoTime": 0.03033}', "utf-16"
    )
    perk(scan.command(files[::-1]))
    scan.assert_same()


def test_a_sidecar_that_says_little_does_not_overrule_the_name(scan):
    for name in NAMES:
        Path(f"{name}.json").write_text(f'{{"EchoNumber": {2 if name == "dess_e2" else 1}}}')
    perk(scan.command(glob()))
    scan.assert_same()


@pytest.mark.parametrize("name", ["ir", "se"])
def test_a_refocusing_angle_is_no_contradiction(name):
    perk(f"simulate --config {name}.yaml --shape 12 12 1 --out .")
    for path in glob(f"{name}_*.json"):
        edit_json(path, FlipAngle=180)
    perk(f"estimate --config {name}.yaml --images", glob())
    assert {image["matched_by"] for image in record()["images"].values()} == {"sidecar"}


@pytest.mark.parametrize("names", [NAMES, "abcd"])
@pytest.mark.parametrize(
    ("change", "shown"), [({"FlipAngle": 18}, ["18", "15"]), ({"RepetitionTimeExcitation": 0.015}, ["0.015", "12.2"])]
)
def test_a_contradicting_sidecar(scan, names, change, shown):
    files = rename(names)
    edit_json(f"{names[1]}.json", **change)
    refused(scan.command(files), says=[files[1], *shown, "--ignore-sidecars"])
    perk(scan.command(files), "--ignore-sidecars")
    scan.assert_same()


@pytest.mark.parametrize(
    "text", ["{", "[1]", '{"FlipAngle": "five"}', '{"FlipAngle": 5, "FlipAngle": 15}', '{"EchoTime": NaN}']
)
def test_a_broken_sidecar(scan, text):
    Path("spgr5.json").write_text(text)
    refused(scan.command(), says=["spgr5.json", "--ignore-sidecars"])


def test_a_setting_that_varies_but_is_not_modelled():
    perk("simulate --config se.yaml --shape 12 12 1 --out .")
    edit_json("se_e1.json", RepetitionTime=0.5)
    edit_json("se_e2.json", RepetitionTime=3)
    perk("estimate --config se.yaml --images", glob())
    assert warned("differ in tr_ms")


def test_missing_and_doubled_images(scan):
    refused(scan.command(FILES[1:]), says=["too few", "spgr5"])
    refused(scan.command([*FILES, "./spgr5.nii.gz"]), says=["spgr5.nii.gz", "twice"])
    refused(scan.command(["nothing*.nii.gz"]), says="matched no file")
    shutil.copy("spgr5.nii.gz", "spgr5_again.nii.gz")
    refused(scan.command(glob()), says=["spgr5.nii.gz", "spgr5_again.nii.gz", "both"])
    shutil.copy("spgr5.nii.gz", "spgr15.nii.gz")
    refused(scan.command(), says=["spgr5.nii.gz", "spgr15.nii.gz", "copy"])


def test_an_unrelated_file_does_not_stand_in_silently(scan):
    save("anat.nii.gz", scan.stack.sum(axis=-1))
    perk(scan.command([*FILES[1:], "anat.nii.gz"]))
    assert warned("nothing identifies anat.nii.gz")


@pytest.mark.parametrize("sign", ["sidecar", "name", "radians", "counts"])
def test_a_phase_image(scan, sign):
    files = list(FILES)
    if sign == "sidecar":
        edit_json("spgr15.json", ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    elif sign == "name":
        files[1] = Path(files[1]).rename("spgr15_ph.nii.gz").name
    else:
        phase = np.where(scan.inside, 0.6, np.random.default_rng(0).random(scan.inside.shape))
        save(files[1], (2 * np.pi * (phase - 0.5) if sign == "radians" else 4095 * phase).astype(np.float32))
    refused(scan.command(files), says=[files[1], "phase"])


@pytest.mark.parametrize("order", [(1, 0, 2, 3), (0, 3, 2, 1), (2, 3, 1, 0), (0, 1, 3, 2)])
@pytest.mark.parametrize("stripped", [False, True])
def test_a_wrong_order_is_warned_of_and_kept(scan, order, stripped):
    drop_sidecars()
    for name in FILES:
        save(name, read(name) * (scan.inside | (not stripped)))
    files = rename("abcd")
    perk(scan.command([files[index] for index in order]))
    assert warned("wrong order: a.nii.gz, b.nii.gz, c.nii.gz, d.nii.gz")
    assert [image["file"] for image in record()["images"].values()] == [files[index] for index in order]


@pytest.mark.parametrize("layout", ["4-D", "5-D", "mix", "trailing", "array sidecar"])
def test_layouts(scan, layout):
    files = ["all.nii"]
    if layout == "mix":
        save("dess.nii", scan.stack[..., 2:])
        files = ["dess.nii", *FILES[1::-1]]
    elif layout == "trailing":
        save(FILES[0], scan.stack[..., :1, None])
        files = FILES
    elif layout == "array sidecar":
        save("all.nii", scan.stack[..., [2, 3, 1, 0]])
        Path("all.json").write_text('{"FlipAngle": [30, 30, 15, 5], "EchoNumber": [1, 2, 1, 1]}')
    else:
        save("all.nii", scan.stack if layout == "4-D" else scan.stack[:, :, :, None])
    perk(scan.command(files))
    scan.assert_same()


def test_two_dimensional_slices(scan):
    save("stack.nii", scan.stack[:, :, 5])
    for name in (*FILES, "b1.nii.gz"):
        save(name, read(name)[:, :, 5])
    refused(scan.command(["stack.nii"]), says="--image-axis 2")
    for files, options in ((FILES, ""), (["stack.nii"], "--overwrite --image-axis 2")):
        perk(scan.command(files), options)
        assert nib.load("perk_maps/T1.nii.gz").shape == (24, 28)
        np.testing.assert_allclose(read("perk_maps/T1.nii.gz"), scan.maps["T1"][:, :, 5], rtol=1e-5)
