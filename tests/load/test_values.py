"""Formats, scalings and faulty voxels."""

import json
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
from scipy import io

from tests.helpers import FILES, NAMES, SIGMA, affine, edit_json, glob, perk, read, record, refused, save, warned


def from_hdf5(name):
    with h5py.File(f"perk_maps/{name}.h5") as file:
        return file[name][()]


def with_phase(values):
    return (values * np.exp(1j * np.random.default_rng(0).uniform(0, 6, values.shape))).astype(np.complex64)


@pytest.mark.parametrize("kind", ["big-endian", "nifti2", "pair", "upper", "complex", "float64", "misnamed"])
def test_nifti_variants(scan, kind):
    position, files = affine(), []
    for name in NAMES:
        values = read(f"{name}.nii.gz")
        image = {
            "big-endian": nib.Nifti1Image(values, position, nib.Nifti1Header(endianness=">")),
            "nifti2": nib.Nifti2Image(values, position),
            "pair": nib.Nifti1Pair(values, position),
            "complex": nib.Nifti1Image(with_phase(values), position),
        }.get(kind) or nib.Nifti1Image(values.astype(float), position)
        Path(f"{name}.nii.gz").unlink()
        nib.save(image, path := Path(name + (".img" if kind == "pair" else ".nii.gz")))
        if kind in ("upper", "misnamed"):
            path = path.rename(name + (".NII.GZ" if kind == "upper" else ".nii"))
        files += [path.with_suffix(".hdr"), path] if kind == "pair" else [path]
    perk(scan.command(files))
    scan.assert_same()


@pytest.mark.parametrize("dtype", [np.int16, np.uint8])
def test_integers_with_a_slope_in_each_file(scan, dtype):
    for name in FILES:
        nib.save(nib.Nifti1Image(read(name), affine(), dtype=dtype), name)
    assert len({nib.load(name).dataobj.slope for name in FILES}) == 4
    save("floats.nii", np.stack([nib.load(name).get_fdata() for name in FILES], axis=-1))
    perk(scan.command(["floats.nii"]), "--out floats")
    perk(scan.command())
    np.testing.assert_allclose(
        read("perk_maps/T1.nii.gz")[scan.inside], read("floats/T1.nii.gz")[scan.inside], rtol=1e-6
    )
    out = nib.load("perk_maps/T1.nii.gz")
    assert (out.get_data_dtype(), out.dataobj.slope, out.dataobj.inter) == (np.float32, 1, 0)


@pytest.mark.parametrize("axis", [0, 3])
def test_hdf5_in_and_out(scan, axis):
    with h5py.File("all.h5", "w") as file:
        file["group/images"], file["b1"], file["te"] = np.moveaxis(scan.stack, 3, axis), read("b1.nii.gz"), 4.67
    perk(scan.command(["all.h5"], "all.h5"))
    scan.assert_same(reader=from_hdf5)
    perk(scan.command(["all.h5:/group/images"], "all.h5:/b1"), "--overwrite --format nii")
    scan.assert_same(reader=lambda name: read(f"perk_maps/{name}.nii"))
    assert not glob("*.h5", "perk_maps")


def test_hdf5_datasets_are_matched_by_name(scan):
    with h5py.File("all.h5", "w") as file:
        file["spgr5"], file["spgr15"], file["dess"] = scan.stack[..., 0], scan.stack[..., 1], scan.stack[..., 2:]
    perk(scan.command(["all.h5:/dess", "all.h5:/spgr15", "all.h5:spgr5"]))
    scan.assert_same(reader=from_hdf5)


def test_ambiguous_hdf5(scan):
    with h5py.File("all.h5", "w") as file:
        file["a"] = file["b"] = scan.stack[:, :, 3:7]
        file["b1"] = read("b1.nii.gz")[:, :, 3:7]
    refused(scan.command(["all.h5"], "1"), says=["/a", "/b", "all.h5:/"])
    refused(scan.command(["all.h5:/c"], "1"), says=["all.h5", "no array /c"])
    refused(scan.command(["all.h5:/a"], "1"), says="--image-axis")
    perk(scan.command(["all.h5:/a"], "all.h5:/b1"), "--image-axis 3")
    np.testing.assert_allclose(from_hdf5("T1"), scan.maps["T1"][:, :, 3:7], rtol=1e-5)


@pytest.mark.parametrize("version", ["old", "7.3"])
def test_complex_matlab(scan, version):
    values = with_phase(scan.stack)
    if version == "old":
        io.savemat("all.mat", {"data": values, "note": "text", "TR": 12.2})
    else:
        with h5py.File("all.mat", "w", userblock_size=512) as file:
            file["data"] = np.ascontiguousarray(values.T).view([("real", "f4"), ("imag", "f4")])
        with Path("all.mat").open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file")
    perk(scan.command(["all.mat"]))
    scan.assert_same(reader=lambda name: io.loadmat(f"perk_maps/{name}.mat")[name])


@pytest.mark.parametrize("gain", [1e-6, 1e9, 1e-25, 1e25])
def test_any_gain(scan, gain):
    save("all.nii", gain * scan.stack)
    perk(scan.command(["all.nii"]), "--uncertainty")
    scan.assert_same(gain=gain)
    assert record()["sigma"] == pytest.approx(gain * SIGMA, rel=0.03)
    assert not record()["warnings"]


def test_unusable_voxels_are_marked_and_counted(scan):
    faulty, stack = np.zeros_like(scan.inside), scan.stack
    faulty[10:15, 14, 5] = True
    stack[10, 14, 5, 0], stack[11, 14, 5, 3], stack[12, 14, 5], stack[13, 14, 5, 1] = np.nan, np.inf, 0, 0
    stack[14, 14, 5, 2], stack[0, 0, 0, 3] = -np.inf, -1e-5
    save("all.nii", stack)
    perk(scan.command(["all.nii"]), "--uncertainty")
    assert ((read("perk_maps/status.nii.gz") == 2) == faulty).all()
    assert record()["counts"]["unusable_input"] == 5
    for path in glob("[MTr]*.gz", "perk_maps"):
        assert np.isfinite(read(path)).all()
        assert not read(path)[faulty].any()
    scan.assert_same(where=scan.inside & ~faulty)


def test_blank_images_are_refused(scan):
    save("all.nii", 0 * scan.stack)
    refused(scan.command(["all.nii"]), says=["all.nii", "non-zero"])
    save("dess_e2.nii.gz", 0 * scan.stack[..., 0])
    refused(scan.command(), says=["dess_e2.nii.gz", "zero"])


@pytest.mark.parametrize("limit", [4095, 3000])
def test_clipped_voxels_are_marked_and_fitted_from_the_other_images(scan, limit):
    counts = np.rint(scan.stack * limit / 0.16)
    clipped = (counts >= limit).any(axis=-1)
    save("all.nii", np.minimum(counts, limit).astype(np.int16))
    perk(scan.command(["all.nii"]))
    assert warned("clipped")
    assert (read("perk_maps/status.nii.gz")[clipped] != 0).all()
    one, two = ((counts >= limit).sum(axis=-1) == n for n in (1, 2))
    assert not read("perk_maps/T1.nii.gz")[two].any()
    assert np.median(abs(read("perk_maps/T1.nii.gz")[one] / read("truth/T1.nii.gz")[one] - 1)) < 0.05


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize(("name", "gain"), [("spgr5", 0.75), ("spgr15", 1.1), ("dess_e1", 1.1), ("dess_e2", 0.9)])
def test_one_image_at_another_gain(scan, name, gain, stripped):
    """A gain on spgr5 looks almost like another T1, so only a large one shows in the residuals."""
    for each in NAMES:
        save(f"{each}.nii.gz", read(f"{each}.nii.gz") * (gain if each == name else 1) * (scan.inside | (not stripped)))
    perk(scan.command())
    assert warned("--gain")
    perk(scan.command(), f"--overwrite --gain {name}={gain}")
    scan.assert_same()
    assert not record()["warnings"]


@pytest.mark.parametrize("precise", [None, 0, 1])
def test_philips_display_scaling(scan, precise):
    for name, slope in zip(NAMES, (0.01, 0.02, 0.02, 0.02), strict=True):
        edit_json(f"{name}.json", PhilipsScaleSlope=slope, UsePhilipsFloatNotDisplayScaling=precise)
    perk(scan.command())
    assert warned("dcm2niix -p y") == (not precise)


def test_with_no_background_sigma_comes_from_the_residuals(scan):
    save("all.nii", scan.stack * scan.inside[..., None])
    perk(scan.command(["all.nii"]), "--uncertainty")
    assert (record()["sigma_source"], record()["sigma"]) == ("residuals", pytest.approx(SIGMA, rel=0.1))


def test_with_no_background_and_no_residual_sigma_is_asked_for(scan):
    save("two.nii", scan.stack[..., :2] * scan.inside[..., None])
    scans = [{"sequence": "spgr", "flip_deg": [5, 15], "tr_ms": 12.2}]
    Path("p.yaml").write_text(
        json.dumps({"scans": scans, "latent": {"T1": {"prior": "loguniform", "range_ms": [100, 9000]}}})
    )
    refused("estimate --config p.yaml --images two.nii --uncertainty", says="--sigma")
    perk("estimate --config p.yaml --images two.nii --uncertainty --sigma 0.001")
    assert record()["sigma_source"] == "given"


@pytest.mark.parametrize(("inside", "outside"), [(1.0, np.nan), (2.9999999993, 1e-12)])
def test_float_masks(scan, inside, outside):
    save("mask.nii.gz", np.where(scan.inside, inside, outside))
    perk(scan.command(), "--mask mask.nii.gz")
    assert ((read("perk_maps/status.nii.gz") == 1) == ~scan.inside).all()
    assert not read("perk_maps/T1.nii.gz")[~scan.inside].any()
    scan.assert_same()


def test_the_automatic_mask_is_the_object(scan):
    perk(scan.command(), "--mask auto")
    assert ((read("perk_maps/status.nii.gz") != 1) == scan.inside).all()


def test_an_empty_mask(scan):
    save("mask.nii.gz", np.zeros(scan.inside.shape, np.uint8))
    refused(scan.command(), "--mask mask.nii.gz", says=["mask.nii.gz", "empty"])
