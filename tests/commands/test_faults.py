"""Damaged files, occupied outputs, and real processes that are killed or starved."""

import gzip
import os
import resource
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pytest

from perk_cli.files.atomic import ResultSet
from tests.helpers import FILES, PERK, glob, perk, process, record, refused

# Runs the command, and signals itself at the given call of a function.
SABOTAGE = """
import os, pathlib, signal, sys
from perk_cli.commands.main import main
from perk_cli.mapping import layouts as estimate
where, count, number = sys.argv[1], int(sys.argv[2]), getattr(signal, sys.argv[3])
del sys.argv[1:4]
owner = {"write_image": estimate, "replace": pathlib.Path}[where]
original = getattr(owner, where)
def sabotaged(*args):
    global count
    if (count := count - 1) == 0:
        os.kill(os.getpid(), number)
    return original(*args)
setattr(owner, where, sabotaged)
main()
"""


def contents(folder="perk_maps"):
    return {path.name: path.read_bytes() for path in glob("[!.]*", folder)}


def limited(**limits):
    def apply():
        for name, value in limits.items():
            resource.setrlimit(getattr(resource, f"RLIMIT_{name}"), (value, value))

    return {"preexec_fn": apply, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "1"}}


@pytest.mark.parametrize("name", ["spgr15.nii.gz", "b1.nii.gz"])
@pytest.mark.parametrize("fault", ["empty", "cut", "cut inside", "checksum", "text"])
def test_damaged_images(scan, name, fault):
    content = Path(name).read_bytes()
    damaged = {
        "empty": b"",
        "cut": content[: len(content) // 2],
        "cut inside": gzip.compress(gzip.decompress(content)[:-40]),
        "checksum": content[:-8] + bytes(4) + content[-4:],
        "text": b"version https://git-lfs.github.com/spec/v1\n" * 20,
    }
    Path(name).write_bytes(damaged[fault])
    refused(scan.command(), says=name)


def test_occupied_and_unwritable_outputs_are_refused_before_reading(scan):
    perk(scan.command(), "--uncertainty --out maps")
    Path("maps/notes.txt").write_text("mine")
    before = contents("maps")
    for out, says in (("maps", "--overwrite"), ("m.h5/maps", "cannot write"), ("m.h5", "cannot write")):
        assert "read:" not in refused(scan.command(), "--out", out, says=says).stderr
    assert contents("maps") == before
    perk(scan.command(), "--overwrite --out maps")
    assert {path.name for path in glob("*", "maps")} == {*record("maps")["outputs"], "run.json", "notes.txt"}
    assert "T1_sd.nii.gz" not in contents("maps")
    refused("train --config vfa.yaml --out m.h5", says="--overwrite")


def test_an_input_is_never_replaced(scan):
    Path("mask.nii.gz").rename("status.nii.gz")
    refused(scan.command(), "--mask status.nii.gz --out . --overwrite", says="never replaced")
    Path("p.yaml").write_text(
        "scans: [{sequence: se, te_ms: [9, 30]}]\nlatent: {T2: {prior: uniform, range_ms: [5, 99]}}"
    )
    refused("train --config p.yaml --out p.yaml --overwrite", says="never replaced")


def test_two_runs_do_not_share_an_output(scan):
    with ResultSet(Path("maps"), "run.json").open([], False) as results:
        refused(scan.command(), "--out maps", says="another perk")
        results.write_marker({})


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize(
    "fault", ["write_image 3 SIGKILL", "write_image 3 SIGTERM", "replace 4 SIGTERM", "nii.gz", "h5", "mat"]
)
def test_a_kill_or_a_failed_write_loses_nothing(scan, earlier, fault):
    if earlier:
        perk(scan.command(kappa="1"))
    before, command = contents(), [*scan.command(), *["--overwrite"] * earlier]
    if "SIG" in fault:
        done = subprocess.run(
            [sys.executable, "-c", SABOTAGE, *fault.split(), *command], capture_output=True, text=True
        )
    else:
        done = process(*command, "--format", fault, **limited(FSIZE=10_000))
        assert "perk_maps: cannot write" in done.stderr
    assert done.returncode == (-9 if "KILL" in fault else 1)
    assert "Traceback" not in done.stderr
    assert contents() == before
    perk(command)
    scan.assert_same()
    assert not glob(".*", "perk_maps")


@pytest.mark.parametrize("rename", [3, 8, 11])
def test_after_a_kill_between_renames_the_next_run_restores_the_earlier_set(scan, rename):
    perk(scan.command(kappa="1"))
    before = contents()
    subprocess.run([sys.executable, "-c", SABOTAGE, "replace", str(rename), "SIGKILL", *scan.command(), "--overwrite"])
    assert "run.json" not in contents()
    refused_again = process(*scan.command())
    assert "--overwrite" in refused_again.stderr
    assert contents() == before


@pytest.mark.parametrize("what", ["header", "aliases", "nesting", "shape", "grid"])
def test_absurd_sizes_are_refused_under_a_cap(scan, what):
    command, says = ["train", "--config", "p.yaml"], "limit"
    if what == "header":
        header = nib.load(FILES[0]).header
        header.set_data_shape((30000, 30000, 30000))
        Path(FILES[0]).write_bytes(gzip.compress(header.binaryblock + bytes(99)))
        command, says = scan.command(), FILES[0]
    elif what == "aliases":
        Path("p.yaml").write_text(
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
        )
    elif what == "nesting":
        Path("p.yaml").write_text("scans: " + "[" * 100_000)
        says = "nested"
    elif what == "shape":
        command, says = ["simulate", "--config", "vfa.yaml", "--shape", 9999, 9999, 9999], "GB"
    else:
        command, says = ["vpm", "--config", "myelin_dess.yaml", *scan.command()[3:]], "31,250,000,000,000 atoms"
    done = process(*command, **limited(AS=2 << 30, CPU=10))
    assert done.returncode == 1
    assert says in done.stderr
    assert "Traceback" not in done.stderr


def test_an_ascii_locale(scan):
    environment = os.environ | {
        "LC_ALL": "C",
        "PYTHONIOENCODING": "ascii",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
    }
    assert subprocess.run([*PERK, *scan.command(), "--dry-run"], env=environment, capture_output=True).returncode == 0


def test_what_goes_with_an_input_is_protected_too(scan):
    Path("s.csv").write_text("flip_deg,remark\n5,first\n15,second\n")
    Path("p.yaml").write_text(
        "scans: [{sequence: spgr, tr_ms: 9, schedule: s.csv}]\nlatent: {T1: {prior: uniform, range_ms: [99, 999]}}"
    )
    refused("train --config p.yaml --out s.csv --overwrite", says="never replaced")
    perk("train --config p.yaml")
    refused("train --config paper.yaml --out spgr5.json --overwrite", scan.command()[3:], says="never replaced")
    refused("init spgr5.nii.gz spgr15.nii.gz --out spgr5.json --overwrite", says="never replaced")


def test_results_are_on_the_disk_before_they_are_published(scan, monkeypatch):
    flushed, published, fsync, replace = set(), [], os.fsync, Path.replace
    monkeypatch.setattr(os, "fsync", lambda file: (flushed.add(os.fstat(file).st_ino), fsync(file)))
    monkeypatch.setattr(Path, "replace", lambda a, b: (published.append(a.stat().st_ino in flushed), replace(a, b)))
    perk(scan.command())
    perk("train --config vfa.yaml")
    assert published == [True] * 7
