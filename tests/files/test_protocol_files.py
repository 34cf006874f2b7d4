from pathlib import Path

import numpy as np
import pytest

from perk_cli import load_model, load_protocol
from tests.helpers import ROOT, perk, refused, save

TEXT = """\
scans:
  - {name: spgr5, sequence: spgr, flip_deg: 5, tr_ms: 12.2, te_ms: 4.67}
  - {name: spgr15, sequence: spgr, flip_deg: 15, tr_ms: 12.2, te_ms: 4.67}
  - {name: dess, sequence: dess, flip_deg: 30, tr_ms: 17.5, te_ms: 4.67}
latent:
  T1: {prior: loguniform, range_ms: [100, 5000]}
  T2: {prior: loguniform, range_ms: [10, 2500]}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}  # 5° or 15°
training:
  samples: 100000
  regularisation: 0.000000001
"""


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        TEXT.replace("\n", " \t\r\n").encode(),
        TEXT.replace("100000", "1e5").replace("0.000000001", "1e-9").replace("deg: 15", "deg: 015").encode(),
        TEXT.replace("sequence: spgr", "sequence: SPGR").replace("T1:", "t1:").replace("tr_ms", "TR_ms").encode(),
        TEXT.replace("- {name: spgr5,", "- &a {name: spgr5,")
        .replace("sequence: spgr, flip_deg: 15, tr_ms: 12.2", "<<: *a, flip_deg: 15")
        .encode(),
    ],
)
def test_spellings_give_the_bundled_model(clean, content):
    Path("p.yaml").write_bytes(content)
    perk("train --config p.yaml")
    assert Path("p.h5").read_bytes() == (clean / "scan/m.h5").read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "line", "says"),
    [
        ("flip_deg: 15", "flip_dg: 15", 3, "'flip_deg'?"),
        ("latent:", "latnet:", 5, "'latent'?"),
        ("sequence: dess", "sequence: des", 4, "'dess'?"),
        ("kappa:", "kapa:", 9, "'kappa'?"),
        ("T2:", "T1:", 7, "repeated"),
        ("T2:", "t1:", 7, "twice"),
        ("[10, 2500]", "[10, 2500", 7, "brackets"),
        ("  T2", "\tT2", 7, "spaces"),
        ("[100, 5000]", "[5000, 100]", 6, "lower end first"),
        ("15, tr_ms: 12.2", "15, tr_ms: 12,2", 3, "write 12.2"),
        ("0.000000001", "0,001", 12, "write 0.001"),
        ("17.5", "4", 4, "not below TR"),
        ("17.5", "0.0175", 4, "seconds"),
        ("17.5", "17.5 ms", 4, "no unit"),
        ("17.5", "yes", 4, "number"),
        ("17.5, te_ms: 4.67", "17.5, te_ms: 0.00467", 4, "seconds"),
        ("flip_deg: 5,", "flip_deg: 0.087,", 2, "radians"),
        ("[100, 5000]", "[0.1, 5]", 6, "seconds"),
        ("[0.5, 1.5]", "[50, 150]", 9, "ratio"),
        ("range_ms: [10,", "range: [10,", 7, "range_ms"),
        ("name: spgr15", "name: spgr5", 1, "two images"),
        ("name: spgr15", "name: ../x", 3, "file name"),
        ("  T2: {prior: loguniform, range_ms: [10, 2500]}\n", "", 4, "T2"),
        ("100000", "1e15", 11, "100000000"),
        ("samples: 100000", "features: 1e7", 11, "8000"),
        ("samples: 100000", "samples: 100000\n  kernel: exact", 11, "5000"),
        ("flip_deg: 30, tr_ms: 17.5", "flip_deg: [30, 20, 10], tr_ms: [17.5, 20]", 4, "one for each image"),
    ],
)
def test_mistakes_are_refused_with_their_line(old, new, line, says):
    Path("p.yaml").write_text(TEXT.replace(old, new, 1))
    refused("train --config p.yaml", says=[f"p.yaml:{line}:", says])
    assert [path.name for path in Path().iterdir()] == ["p.yaml"]


@pytest.mark.parametrize(
    ("scans", "latent", "lost"),
    [("[2, 5, 12], tr_ms: 8, te_ms: 3", ["T1", "T2"], "reveal T2:"), ("5, tr_ms: 8", ["T1"], "reveal T1:")],
)
def test_what_the_images_cannot_reveal_is_named(scans, latent, lost):
    priors = ", ".join(f"{name}: {{prior: loguniform, range_ms: [20, 2000]}}" for name in latent)
    Path("p.yaml").write_text(f"scans: [{{sequence: spgr, flip_deg: {scans}}}]\nlatent: {{{priors}}}")
    refused("train --config p.yaml", says=["p.yaml", lost])


def test_a_weakly_determined_parameter_is_allowed_and_its_error_shows_it():
    Path("p.yaml").write_text(
        "scans: [{sequence: se, te_ms: [10, 10.1]}]\nlatent: {T2: {prior: loguniform, range_ms: [100, 2000]}}"
    )
    row = next(line for line in perk("train --config p.yaml").stderr.splitlines() if line.startswith("T2"))
    assert float(row.split()[1].rstrip("%")) > 30


def test_a_local_file_comes_before_the_bundled_one():
    assert "bundled" in perk("train --config vfa.yaml").stderr
    Path("vfa.yaml").write_text(TEXT)
    assert "the file vfa.yaml" in perk("train --config vfa.yaml --overwrite").stderr
    refused("train --config vfaa.yaml", says="'vfa.yaml'?")


def test_schedules():
    Path("p.yaml").write_text((ROOT / "configs/fisp.yaml").read_text())
    refused("train --config p.yaml", says="fisp_schedule.csv")
    Path("fisp_schedule.csv").write_text("Flip_deg;TR_ms\r\n10;12\r\n\r\n20;13\r\n", "utf-8-sig")
    assert load_protocol("p.yaml").scans[0].tr_ms == (12, 13)
    Path("fisp_schedule.csv").write_text("flip_deg,tr_ms\n10,12,5\n")
    refused("train --config p.yaml", says="fisp_schedule.csv:2")
    Path("fisp_schedule.csv").write_text("flip_deg,tr_ms\n10,12\n#DIV/0!,13\n")
    refused("train --config p.yaml", says=["fisp_schedule.csv:3", "#DIV/0!"])


def test_an_empirical_prior_is_stored_in_the_model():
    earlier = np.random.default_rng(0).normal(900, 50, (20, 20, 20)).astype(np.float32)
    save("earlier.nii", earlier / 1000, np.eye(4))
    Path("p.yaml").write_text(TEXT.replace("T1: {prior: loguniform", "T1: {maps: [earlier.nii], prior: empirical"))
    refused("train --config p.yaml", says=["earlier.nii", "milliseconds"])
    save("earlier.nii", earlier, np.eye(4))
    perk("train --config p.yaml")
    Path("earlier.nii").unlink()
    drawn = load_model("p.h5").protocol.draw(5000, np.random.default_rng(0))["T1"]
    assert (drawn.mean(), drawn.std()) == pytest.approx((900, 50), abs=4)
