"""Units, spaces and scalings that headers and sidecars state."""

import h5py
import nibabel as nib
import numpy as np
import pytest

from tests.helpers import codes, perk, read, record
from tests.phantom import AFFINE, KAPPA, OBJECT, X, Y, assert_right, estimate, gre, noisy, spgr, vfa, write

MOVED = nib.affines.from_matvec(np.eye(3), [10, -6, 0]) @ AFFINE


def right_and_quiet(*args, **settings):
    perk(estimate(*args, **settings))
    assert_right()
    assert not codes()


@pytest.mark.parametrize(("unit", "factor"), [("micron", 1e3), ("meter", 1e-3), ("meter", 1)])
@pytest.mark.parametrize("name", ["b1.nii.gz", "fa4.nii.gz"])
def test_units_of_length(name, unit, factor):
    files = vfa()
    image = nib.Nifti1Image(read(name), np.diag([factor, factor, factor, 1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    nib.save(image, name)
    right_and_quiet(files)
    assert np.allclose(nib.load("perk_maps/T1.nii.gz").affine, nib.load("fa4.nii.gz").affine)


@pytest.mark.parametrize("moved", [["fa4.nii.gz", "fa18.nii.gz"], ["b1.nii.gz"]])
@pytest.mark.parametrize("step", [1, 2])
def test_one_side_in_a_templates_space(moved, step):
    files = vfa()
    for name in (*files, "b1.nii.gz"):
        every = step if name == "b1.nii.gz" else 1
        image, coarser = nib.Nifti1Image(read(name)[::every], None), np.diag([every, 1, 1, 1])
        image.set_qform(AFFINE @ coarser, 1)
        image.set_sform(*((MOVED @ coarser, 4) if name in moved else (AFFINE @ coarser, 1)))
        nib.save(image, name)
    right_and_quiet(files)


def test_a_map_that_was_registered_to_the_images_is_taken_at_its_word():
    files, image = vfa(), nib.Nifti1Image(KAPPA[::2], None)
    image.set_qform(MOVED @ np.diag([2, 1, 1, 1]), 1)
    image.set_sform(AFFINE @ np.diag([2, 1, 1, 1]), 2)
    nib.save(image, "b1.nii.gz")
    right_and_quiet(files)


def test_analyze_keeps_its_voxel_size_and_spms_position():
    for name in vfa():
        nib.save(nib.AnalyzeImage(read(name), np.diag([2, 3, 4, 1])), name.replace(".nii.gz", "_plain.img"))
        nib.save(
            nib.Spm2AnalyzeImage(read(name)[::-1], nib.load(name).slicer[::-1].affine), name.replace("nii.gz", "img")
        )
    perk(estimate(["*_plain.img"], kappa="1"))
    assert nib.load("perk_maps/T1.nii.gz").header.get_zooms() == (2, 3, 4)
    perk(estimate(["fa4.[him]*", "fa18.[him]*"]))
    nib.save(nib.as_closest_canonical(nib.load("perk_maps/T1.nii.gz")), "turned.nii")
    assert_right(path="turned.nii")


def test_mgz():
    for name in (*vfa(), "b1.nii.gz", "mask.nii.gz"):
        nib.save(nib.MGHImage(read(name), AFFINE), name.replace("nii.gz", "mgz"))
    right_and_quiet(["fa*.mgz"], "--mask mask.mgz", kappa="b1.mgz")
    assert np.allclose(nib.load("perk_maps/T1.nii.gz").affine, AFFINE)


@pytest.mark.parametrize("name", ["a.h5:/soft", "a.h5:/second", "b.h5:/outside"])
def test_hdf5_links(name):
    with h5py.File("a.h5", "w") as first, h5py.File("b.h5", "w") as second:
        first["raw/y"] = np.stack([read(each) for each in vfa()], axis=-1)
        first["soft"], first["second"] = h5py.SoftLink("/raw/y"), first["raw/y"]
        second["outside"] = h5py.ExternalLink("a.h5", "/raw/y")
    right_and_quiet([name], "--format nii.gz")


def test_an_rf_map_is_known_by_its_sidecar():
    files = vfa()
    write("b1", 2048 + KAPPA * 2048 / 3, {"PulseSequenceDetails": "%ServiceSeq%\\rf_map", "FlipAngle": 60})
    right_and_quiet(files)
    assert record()["kappa_offset"] == 2048


def test_negative_padding_is_no_signal():
    files = vfa()
    for name in files:
        write(name.removesuffix(".nii.gz"), np.where(np.hypot(X, Y) > 1, -32768, np.rint(read(name))), dtype=np.int16)
    right_and_quiet(files, "--mask auto")
    assert ((read("perk_maps/status.nii.gz") == 1) == ~OBJECT).all()


@pytest.mark.parametrize("precise", [(False, False), (True, False), (True, True)])
def test_philips_scaling_is_judged_by_the_headers_slope(precise):
    files = vfa()
    for angle, rescale, scale, applied in zip((4, 18), (1.7, 2.1), (9.0, 6.5), precise, strict=True):
        factors = {"PhilipsRescaleSlope": rescale, "PhilipsScaleSlope": scale, "UsePhilipsFloatNotDisplayScaling": 1}
        (write(f"fa{angle}", np.rint(noisy(spgr(angle)) * scale), gre(angle, **factors), dtype=np.int16))
        image = nib.Nifti1Image(read(f"fa{angle}.nii.gz"), AFFINE)
        image.header.set_slope_inter(1 / scale if applied else rescale, 0)
        nib.save(image, f"fa{angle}.nii.gz")
    right_and_quiet(files)
