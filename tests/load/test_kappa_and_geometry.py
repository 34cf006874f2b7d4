from itertools import permutations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import FILES, affine, glob, perk, read, record, refused, save, warned


def test_percent_is_judged_over_the_object(scan):
    save("b1.nii.gz", np.where(scan.inside, 100 * read("b1.nii.gz"), 1))
    assert "scale 100 (percent)" in perk(scan.command()).stderr
    scan.assert_same()
    assert record()["kappa_scale"] == 100
    assert not record()["warnings"]


@pytest.mark.parametrize("scale", [800, 900, 1000, 60, 0.01])
def test_other_scales_must_be_stated(scan, scale):
    save("b1.nii.gz", np.full(scan.inside.shape, scale, np.float32))
    refused(scan.command(), says=["b1.nii.gz", f"{scale:g}", "--kappa-scale"])
    refused(scan.command(), f"--kappa-scale {scale * 10}", says="--kappa-scale")
    perk(scan.command(), f"--kappa-scale {scale}")
    perk(scan.command(kappa="1"), "--out nominal")
    assert (read("perk_maps/T1.nii.gz") == read("nominal/T1.nii.gz")).all()


def test_a_coarse_oblique_partial_map_is_resampled(scan):
    def field(position, shape):
        world = nib.affines.apply_affine(position, np.moveaxis(np.indices(shape), 0, -1))
        return (1 + world @ [1e-3, -5e-4, 4e-4]).astype(np.float32), world

    coarse = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.3) @ np.diag([-14.0, 15, 22]), [190, -130, -99])
    save("coarse.nii", field(coarse, (22, 26, 6))[0], coarse)
    fine, world = field(affine(), scan.inside.shape)
    save("fine.nii", fine)
    perk(scan.command(kappa="fine.nii"), "--out fine")
    perk(scan.command(kappa="coarse.nii"))
    covered = scan.inside & (world[..., 2] < 11)
    np.testing.assert_allclose(read("perk_maps/T1.nii.gz")[covered], read("fine/T1.nii.gz")[covered], rtol=1e-3)
    assert (read("perk_maps/status.nii.gz")[world[..., 2] > 22] == 3).all()
    assert warned("not covered")


def test_zeros_of_a_masked_map_do_not_bleed_into_its_edge(scan):
    save("coarse.nii", scan.inside[::2, ::2, ::2].astype(np.float32), affine() @ np.diag([2, 2, 2, 1]))
    perk(scan.command(kappa="coarse.nii"))
    perk(scan.command(kappa="1"), "--out nominal")
    fitted = scan.inside & (read("perk_maps/status.nii.gz") == 0)
    assert fitted.sum() > 0.7 * scan.inside.sum()
    np.testing.assert_allclose(read("perk_maps/T1.nii.gz")[fitted], read("nominal/T1.nii.gz")[fitted], rtol=1e-3)


def test_values_out_of_range_are_marked(scan):
    kappa, outside = read("b1.nii.gz"), np.zeros_like(scan.inside)
    kappa[10], kappa[11], kappa[12], outside[10:13] = 0, 3, np.nan, True
    save("b1.nii.gz", kappa)
    perk(scan.command())
    assert ((read("perk_maps/status.nii.gz") == 3) == outside).all()
    assert not read("perk_maps/T1.nii.gz")[outside].any()
    scan.assert_same(where=scan.inside & ~outside)


def test_kappa_is_never_assumed_or_ignored_in_silence(scan):
    refused(scan.command(kappa=None), says="--kappa 1")
    refused(scan.command(kappa="100"), says="outside")
    refused(scan.command(kappa="mask.nii.gz"), "--mask mask.nii.gz", says="both")
    Path("p.yaml").write_text(
        "scans: [{sequence: spgr, flip_deg: [5, 15], tr_ms: 12.2}]\nlatent: {T1: {prior: loguniform, range_ms: "
        "[100, 9000]}}"
    )
    refused("estimate --config p.yaml --kappa b1.nii.gz --images", FILES, says="would be ignored")


def test_other_known_maps():
    Path("p.yaml").write_text(
        "scans: [{sequence: dess, flip_deg: 30, tr_ms: 17.5, te_ms: 4.67}]\n"
        "latent: {T2: {prior: loguniform, range_ms: [10, 3000]}}\nknown: {T1: {prior: loguniform, range_ms: "
        "[100, 5000]}}"
    )
    perk("simulate --config p.yaml --shape 16 16 1 --sigma 0 --out .")
    refused("estimate --config p.yaml --images", glob(), says="--known T1=FILE")
    perk("estimate --config p.yaml --known t1=T1.nii.gz --images", glob())
    np.testing.assert_allclose(read("perk_maps/T2.nii.gz"), read("truth/T2.nii.gz"), rtol=1e-3)


@settings(max_examples=25)
@given(
    files=st.permutations(FILES),
    turned=st.sets(st.sampled_from([*FILES[1:], "b1.nii.gz", "mask.nii.gz"])),
    axes=st.sampled_from(list(permutations(range(3)))),
    steps=st.tuples(*[st.sampled_from([1, -1])] * 3),
    exponent=st.floats(-8, 8),
)
def test_file_order_storage_axes_and_gain_do_not_matter(scan, clean, files, turned, axes, steps, exponent):
    for name in (*FILES, "b1.nii.gz", "mask.nii.gz"):
        image = nib.Nifti1Image(
            read(clean / "scan" / name) * np.float32(10**exponent if name in FILES else 1), affine()
        )
        nib.save(image.as_reoriented(np.array([axes, steps]).T) if name in turned else image, name)
    perk(scan.command(files), "--overwrite --mask mask.nii.gz")
    scan.assert_same(gain=10**exponent)


def test_affines_that_differ_by_rounding(scan):
    oblique = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.0628) * 0.6, [-88.9628, 17.0237, 3.1])
    for index, name in enumerate([*FILES, "b1.nii.gz"]):
        save(
            name,
            read(name),
            oblique.round(2) if index == 1 else oblique + np.pad(np.full((3, 4), 1e-5 * index), ((0, 1), (0, 0))),
        )
    perk(scan.command())
    scan.assert_same()


@pytest.mark.parametrize("name", ["dess_e1.nii.gz", "mask.nii.gz"])
@pytest.mark.parametrize("fault", ["shift", "shape"])
def test_other_grids_are_refused(scan, name, fault):
    shifted = affine() @ nib.affines.from_matvec(np.eye(3), [0.3, 0, 0])
    save(name, *((read(name), shifted) if fault == "shift" else (read(name)[1:],)))
    refused(scan.command(), "--mask mask.nii.gz", says=[name, "spgr5.nii.gz"])


def test_both_forms_and_codes_are_kept(scan):
    image = nib.Nifti1Image(read(FILES[0]), affine())
    image.set_qform(np.diag([-8.0, 8, 17.6, 1]), code=1)
    image.set_sform(affine(), code=4)
    nib.save(image, FILES[0])
    perk(scan.command())
    for path in glob(folder="perk_maps"):
        for getter in ("get_qform", "get_sform"):
            ours, theirs = (getattr(nib.load(p).header, getter)(coded=True) for p in (path, FILES[0]))
            assert (ours[0] == theirs[0]).all()
            assert ours[1] == theirs[1]
