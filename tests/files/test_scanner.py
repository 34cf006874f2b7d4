"""Reading a scanner's own files: against pydicom, nibabel and dcm2niix, on those libraries' samples and on ours."""

import gc
import gzip
import shutil
import subprocess
import tarfile
import zipfile
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.uid import DeflatedExplicitVRLittleEndian, ImplicitVRLittleEndian

from perk_cli import PerkError
from perk_cli.discover.exports import read_exports
from perk_cli.discover.walking import walk
from perk_cli.files import archives
from perk_cli.files.scanner.dicom import read_slices
from perk_cli.files.scanner.elements import by_pydicom, by_walking
from perk_cli.runtime.privacy import Redactor
from tests.dicom import PERSON, siemens_protocol, write_enhanced, write_series

PYDICOM = Path(pydicom.__file__).parent / "data/test_files"
NIBABEL = Path(nib.__file__).parent
VOLUME = np.random.default_rng(0).integers(1, 4000, (6, 5, 7)).astype(float)


def scans(*names):
    return [scan for study in read_exports(walk(map(str, names))).studies for scan in study.scans]


def written(scan):
    scan.place(Path("out", f"{scan.name}.nii"))
    scan.write(Redactor())
    return nib.as_closest_canonical(nib.load(scan.path, mmap=False))


def unpacked(name):
    Path("file.dcm").write_bytes(gzip.decompress((NIBABEL / "nicom/tests/data" / name).read_bytes()))
    return Path("file.dcm")


def same_elements(path):
    def values(elements):
        return {tag: value.rstrip(b" \0") for tag, (_, value) in elements.items() if tag >> 16 != 2}

    quick, slow = by_walking(path), by_pydicom(path)
    assert (values(quick.top), values(quick.shared)) == (values(slow.top), values(slow.shared))
    assert list(map(values, quick.frames or ())) == list(map(values, slow.frames or ()))
    assert (quick.pixel_bytes, quick.is_plain) == (slow.pixel_bytes, slow.is_plain)


@pytest.mark.filterwarnings("ignore")
def test_the_quick_walk_finds_what_pydicom_finds():
    names = ["MR_small", "MR_small_implicit", "MR_small_jp2klossless", "CT_small", "JPEG2000", "liver_1frame"]
    for path in (*(PYDICOM / f"{name}.dcm" for name in names), NIBABEL / "nicom/tests/data/0.dcm"):
        same_elements(path)
    same_elements(unpacked("philips_mprage.dcm.gz"))
    assert len(by_walking(Path("file.dcm")).frames) == 176


@pytest.mark.parametrize("form", ["", "_implicit", "_bigendian", "_RLE", "_jpeg_ls_lossless", "_jp2klossless"])
def test_every_encoding_gives_the_same_pixels(form):
    (scan,) = scans(PYDICOM / f"MR_small{form}.dcm")
    expected = pydicom.dcmread(PYDICOM / "MR_small.dcm").pixel_array
    assert (expected == written(scan).get_fdata()[::-1, ::-1, 0].T).all()
    assert (scan.fields["EchoTime"], scan.fields["RepetitionTime"]) == (0.24, 4)


@pytest.mark.parametrize("syntax", [ImplicitVRLittleEndian, DeflatedExplicitVRLittleEndian])
def test_private_elements_are_read_without_their_types(syntax):
    write_series("in", VOLUME, PERSON, 3, "a", Manufacturer="GE", private={0x0043102F: ("SS", 1)}, syntax=syntax)
    (scan,) = scans("in")
    assert scan.name == "series3_ph"
    assert (written(scan).get_fdata() == VOLUME).all()


def by_dcm2niix(folder):
    Path("d2n").mkdir(exist_ok=True)
    subprocess.run(
        [dcm2niix.bin, "-z", "n", "-w", "1", "-f", "a", "-o", "d2n", folder], check=True, capture_output=True
    )
    return nib.as_closest_canonical(nib.load("d2n/a.nii", mmap=False))


def assert_same_image(own, other):
    """The same value at each place in the scanner, however the two store their axes."""
    voxels = np.indices(own.shape[:3]).reshape(3, -1).T
    theirs = nib.affines.apply_affine(np.linalg.inv(other.affine) @ own.affine, voxels)
    np.testing.assert_allclose(theirs, theirs.round(), atol=0.005)
    assert (sorted(own.shape), theirs.round().min()) == (sorted(other.shape), 0)
    expected = other.get_fdata()[tuple(theirs.round().astype(int).T)]
    np.testing.assert_allclose(own.get_fdata()[tuple(voxels.T)], expected, rtol=1e-5)


@given(st.integers(0, 2**31), st.sampled_from(["2D", "3D"]), st.sampled_from([-3, 3]))
def test_oblique_slices_lie_where_dcm2niix_puts_them(seed, dimensions, step):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    corner, folder = rng.uniform(-90, 90, 3), f"in{seed}{dimensions}{step}"
    write_series(
        *(folder, VOLUME[..., :3], PERSON, 3, "a"),
        MRAcquisitionType=dimensions,
        SliceThickness=3,
        PixelSpacing=[1.5, 2],
        ImageOrientationPatient=axes[:2].round(6).ravel().tolist(),
        ImagePositionPatient=lambda plane: (corner + step * plane * axes[2]).round(4).tolist(),
    )
    assert_same_image(written(*scans(folder)), by_dcm2niix(folder))


def test_a_mosaic_lies_where_dcm2niix_puts_it():
    Path("in").mkdir()
    dataset = pydicom.dcmread(unpacked("siemens_dwi_1000.dcm.gz"))
    dataset.PixelData = np.random.default_rng(0).integers(0, 4000, dataset.pixel_array.shape, "<u2").tobytes()
    dataset.save_as("in/a")
    (scan,) = scans("in")
    assert scan.fields["DiffusionBValue"] == 1000
    assert_same_image(written(scan), by_dcm2niix("in"))


@pytest.mark.filterwarnings("ignore")  # nibabel leaves the file open
def test_par_rec_is_read_as_nibabel_reads_it():
    path = NIBABEL / "tests/data/phantom_varscale.PAR"
    assert_same_image(written(*scans(path)), nib.as_closest_canonical(nib.parrec.load(path, scaling="fp")))
    gc.collect()
    (lost,) = read_exports(walk([shutil.copy(path, "alone.PAR")])).findings
    assert "REC file is missing" in lost.message


@given(st.integers(0, 99))
def test_each_frame_of_an_enhanced_file_keeps_its_own_settings(seed):
    frames = [(VOLUME + ti, {"ti": ti, "tr": 3000, "flip": 20, "slope": 0.5 if ti > 500 else 1}) for ti in (100, 900)]
    frames.append((-VOLUME, {"ti": 100, "tr": 3000, "flip": 20, "part": "PHASE"}))
    found = {scan.name: scan for scan in scans(write_enhanced("in", frames, 5, "a", seed))}
    assert found.keys() == {"series5", "series5_ph"}
    volumes = np.moveaxis(written(found["series5"]).get_fdata(), 3, 0)
    assert sorted(found["series5"].fields["InversionTime"]) == [0.1, 0.9]
    for ti, volume in zip(found["series5"].fields["InversionTime"], volumes, strict=True):
        assert (volume == VOLUME + 1000 * ti).all()


@given(st.sets(st.integers(1, 5), min_size=1, max_size=3))
def test_a_missing_slice_leaves_a_hole_and_moves_nothing(lost):
    paths = write_series("in", VOLUME, PERSON, 3, "a")
    for plane in lost:
        paths[plane].unlink()
    (scan,) = scans("in")
    assert "missing" in scan.faults[0]
    image = written(scan)
    heights = nib.affines.apply_affine(image.affine, [[0, 0, k] for k in range(image.shape[2])])[:, 2]
    for height, plane in zip(heights, np.moveaxis(image.get_fdata(), 2, 0), strict=True):
        own = round(height / 2)
        assert np.isnan(plane).all() if own in lost else (plane == VOLUME[..., own]).all()


@pytest.mark.parametrize(
    ("values", "shots"),
    [
        ({"sKSpace__ucSlicePartialFourier": "0x10"}, [88, 88]),
        ({"sKSpace__ucSlicePartialFourier": 4, "sFastImaging__lTurboFactor": 176}, [44, 88]),
        ({"sKSpace__unReordering": 1, "sKSpace__Reordering3D": 2}, None),
        ({"sKSpace__ucPhasePartialFourier": 4, "sFastImaging__lTurboFactor": 90}, None),
    ],
)
def test_siemens_protocol_gives_the_shots(values, shots):
    protocol = siemens_protocol(
        tSequenceFileName='""%SiemensSeq%\\tfl""', lInvContrasts=2, sKSpace__lPartitions=176, **values
    )
    for tag in (0x00291020, 0x00291120):
        write_series(f"in{tag}", VOLUME, PERSON, 3, "a", private={tag: protocol[0x00291020]})
        assert scans(f"in{tag}")[0].fields.get("NumberShots") == shots


@given(st.integers(0, 1200), st.binary(max_size=3))
def test_a_damaged_file_is_skipped_or_read_and_never_raises(place, junk):
    (path,) = write_series("in", VOLUME[..., :1], PERSON, 3, "a")
    content = path.read_bytes()
    path.write_bytes(
        content[:place] + junk + content[place + len(junk) :] if junk else content[: min(place, len(content) - 20)]
    )
    slices, skipped = read_slices([path])
    assert len(slices) + len(skipped) == 1
    assert junk or skipped[0].damaged
    assert all("Quill" not in each.why for each in skipped)


def test_an_archive_stays_inside_its_folder():
    Path("payload").write_text("x")
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in ("../../up", "/root_of_it", "b\\..\\..\\back"):
            archive.writestr(name, "x")
    with tarfile.open("a.tgz", "w:gz") as tar:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, ".."
        tar.addfile(link)
        tar.add("payload", "link/through")
    for name in ("a.zip", "a.tgz"):
        archives.unpack(Path(name), Path("deep/er", name), lambda *_: True)
    made = {str(path.relative_to("deep/er")) for path in Path("deep").rglob("*") if path.is_file()}
    assert made == {"a.zip/up", "a.zip/root_of_it", "a.zip/b/back", "a.tgz/link/through"}
    assert {path.name for path in Path().iterdir()} == {"a.zip", "a.tgz", "payload", "deep"}


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_FILES"])
def test_an_archive_past_a_limit_is_refused_before_it_is_unpacked(limit, monkeypatch):
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in "abc":
            archive.writestr(name, "x")
    monkeypatch.setattr(archives, limit, 2)
    with pytest.raises(PerkError, match=r"a\.zip: it holds over"):
        archives.unpack(Path("a.zip"), Path("out"), lambda *_: True)
    assert not list(Path("out").iterdir())
