"""What a file is, from the fields that each vendor's DICOM gives through old and new dcm2niix."""

import json
from pathlib import Path

import numpy as np
import pytest

from perk_cli import load_protocol
from perk_cli.files.identity import identify
from perk_cli.files.sidecars import Sidecar, read_sidecar
from tests.helpers import DATA, edit_json, glob, needs_shared, perk, read, record, refused
from tests.phantom import AFFINE, M0, T2, assert_right, estimate, gre, noisy, protocol, spin_echo, vfa, write

TI = {"InversionTime": 0.9, "RepetitionTime": 2.3}
KINDS = [
    ("bssfp", gre(40, 5, SequenceName="*tfi2d1_88")),
    ("bssfp", gre(40, 5, SequenceName="_tfi3d1", SequenceVariant="SK_SS")),
    ("bssfp", gre(40, 5, PulseSequenceName="FIESTA")),
    ("bssfp", gre(40, 5, SequenceName="B-FFE")),
    ("bssfp", gre(40, 5, PulseSequenceDetails="%SiemensSeq%\\trufi", PulseSequenceType="Spoiled Gradient Echo")),
    ("half echo", gre(40, 5, 2.5, SequenceVariant="SS\\SK")),
    ("ciss", gre(40, 5, SequenceName="*ci3d1")),
    ("ciss", gre(40, 5, SequenceName="fiesta-c")),
    ("psif", gre(40, SequenceName="T2FFE")),
    ("dess", gre(25, PulseSequenceName="*de3d2")),
    ("dess", gre(25, 25, 42, ScanningSequence="RM")),
    ("dess", gre(25, ScanningSequence="RM", SeriesDescription="Sag_qDESS")),
    ("spgr", gre(5, SequenceName="*fl3d1_ns", SeriesDescription="before DESS")),
    ("spgr", gre(5, SequenceName="T1FFE", SequenceVariant="SP")),
    ("gradient echo", gre(5, SequenceName="efgre3d", SequenceVariant="SS\\SP\\SK", SeriesDescription="despot ssfp")),
    ("unspoiled", gre(5, SequenceVariant="SS\\OSP")),
    ("mt", gre(5, SequenceName="*fl3d1", SequenceVariant="SP\\MTC")),
    ("mt", gre(5, ScanOptions="MT_GEMS")),
    ("gradient echo", gre(5, MTState="False")),
    ("epi", gre(60, ScanningSequence="EP", SequenceName="*epfid2d1_64")),
    ("mprage", gre(9, SequenceName="*tfl3d1_16ns") | TI),
    ("mprage", gre(9, SequenceName="efgre3d", ScanningSequence="RM\\IR") | TI),
    ("mp2rage", gre(4, PulseSequenceName="WIP_tfl3d1_16ns", SeriesDescription="t1_INV2") | TI),
    ("mp2rage", TI | {"RepetitionTimePreparation": 5, "RepetitionTimeExcitation": 0.007, "NumberShots": [60, 90]}),
    ("look-locker", gre(35, 2.7, 1.1, InversionTime=0.18)),
    ("look-locker", gre(35, 280, 1.1, InversionTime=0.1, SequenceName="*tfi2d1_72")),
    ("ir", TI | {"ScanningSequence": "EP\\GR\\IR"}),
    ("ir", TI | {"ScanningSequence": "SE_IR", "SequenceName": "_tir2d1_6", "SequenceVariant": "SK_SP_MP"}),
    ("spin echo", spin_echo(10, SequenceName="FSE-T2", MTState=True)),
    ("diffusion", spin_echo(80, ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"])),
    ("derived", spin_echo(0, ImageType=["ORIGINAL", "PRIMARY", "T2", "MAP", "T2", "UNSPECIFIED"])),
    ("derived", gre(5, ImageType=["DERIVED", "PRIMARY", "T2_STAR MAP", "ND"])),
    ("gradient echo", gre(5, ImageType=["DERIVED", "PRIMARY", "M", "MOCO"], SeriesDescription="T1map")),
    ("b1", gre(8, PulseSequenceDetails="%SiemensSeq%\\tfl_b1map")),
    ("field map", gre(60, SequenceName="*fm2d2r")),
    ("localiser", gre(20, SeriesDescription="3 Plane Loc SSFSE")),
    ("", {"FlipAngle": 5}),
]


@pytest.mark.parametrize(("kind", "fields"), KINDS)
def test_kinds(kind, fields):
    assert identify(Sidecar(fields, [Path("a.json")], "a")).kind.name == kind


@needs_shared
def test_real_sidecars():
    expected = {"sidecars": ["mp2rage"] * 2 + ["unit1"] + ["mprage"] * 7 + ["derived"], "knee_dess": ["dess"] * 2}
    expected |= {f"hazen/{vendor}_ir": ["ir"] * 6 for vendor in ("ge", "philips", "siemens")}
    for folder, kinds in expected.items():
        assert [identify(read_sidecar(path)).kind.name for path in glob("*.json", DATA / folder)] == kinds


def test_init_leaves_out_what_does_not_belong_and_says_why():
    files = vfa((3, 10, 20))
    write("map", M0, gre(10, ImageType=["DERIVED", "PRIMARY", "T1 MAP"]))
    write("scout", M0, gre(20, SeriesDescription="AAHead_Scout"))
    write("coarse", M0[::2], gre(10), AFFINE @ np.diag([2, 1, 1, 1]))
    result = perk("init . --out p.yaml --overwrite")
    for words in ("T1 MAP", "a localiser", "coarse.nii.gz: on another grid", "ScanningSequence GR"):
        assert words in result.stderr
    assert "warning" not in result.stderr
    assert load_protocol("p.yaml").scans[0].flip_deg == (3, 10, 20)
    perk(estimate(["*.nii.gz"]))
    assert [image["file"] for image in record()["images"].values()] == files
    assert_right()


def test_a_sequence_that_is_forced_against_the_evidence_is_refused():
    files = vfa()
    for name in ("fa4.json", "fa18.json"):
        edit_json(name, SequenceName="*tfi3d1")
    refused("init --sequence spgr", files, says=["balanced SSFP", "not spgr"])
    refused("init", files, says=["balanced SSFP", "--fix"])
    perk("init --fix T1=900", files)


@pytest.mark.parametrize("names", ["T2_SE_e{}", "x_echo-{}"])
def test_an_echos_number_is_not_its_place(names):
    times = [10, 25, 40, 80, 160]
    files = [write(names.format(n + 1), noisy(M0 * np.exp(-te / T2))) for n, te in enumerate(times)]
    protocol({"sequence": "se", "te_ms": times[1:]}, "T2")
    refused(estimate(files, kappa=None), says="only those 4")
    perk(estimate(files[:0:-1], kappa=None))
    assert_right("T2", T2)


def test_init_finds_the_spacing_of_a_train_that_starts_late():
    perk("init --sequence cpmg", [write(f"e{te}", M0, spin_echo(te)) for te in (15, 20, 25, 30)])
    assert load_protocol("protocol.yaml").scans[0].spacing_ms == 5


def test_the_inversions_own_tr_is_used():
    for ti in (0.1, 0.5, 1.5):
        Path(f"{ti}.json").write_text(json.dumps(spin_echo(10, 40_000, InversionTime=ti, RepetitionTimeInversion=2.5)))
    perk("init", glob("*.json"))
    assert load_protocol("protocol.yaml").scans[0].tr_ms == (2500,)


def test_one_angle_for_a_whole_stack():
    write("all", np.stack([read(name) for name in vfa()], axis=-1), gre(4))
    refused(estimate(["all.nii.gz"]), says=["FlipAngle", "--ignore-sidecars"])
    refused(estimate(["all.nii.gz"], "--volumes 3"), says="no volume 3")
    edit_json("all.json", FlipAngle=[4, 18])
    perk(estimate(["all.nii.gz"]))
    assert_right()
