"""Every input is used, or named with the true reason why not."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from perk_cli.sequences import registry
from tests.dicom import write_series
from tests.helpers import PERK, codes, glob, invoke, perk, refused
from tests.phantom import KAPPA, M0, assert_right, gre, noisy, protocol, spgr, write

pytestmark = pytest.mark.usefixtures("_no_report")

ANAT = "bids/sub-1/anat/sub-1_"


def loose(folder="in"):
    write(f"{folder}/b1", KAPPA)
    for angle in (4, 18):
        write(f"{folder}/fa{angle}", noisy(spgr(angle)), gre(angle))


def named():
    write("bids/sub-1/fmap/sub-1_TB1map", KAPPA, {})
    for n, angle in enumerate((3, 9, 18)):
        write(f"{ANAT}flip-{n}_VFA", noisy(spgr(angle)), gre(angle))


def as_user(*args):
    """Without root's right to read every file."""
    drop = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    if drop and not shutil.which("setpriv"):
        pytest.skip("root reads every file, and setpriv is absent")
    done = subprocess.run([*drop, *PERK, *args], capture_output=True, text=True, timeout=120)
    assert "Traceback" not in done.stderr
    return done


def test_a_loop_of_links_is_named_wherever_it_is_given():
    loose()
    named()
    Path("loop").symlink_to("loop")
    for command in ("map loop", "init loop", "batch loop out participant", "estimate --config vfa.yaml --images loop"):
        refused(command, "--kappa 1", says="loop of links")
    for command in ("map in --out loop", "batch bids loop participant"):
        result = invoke(command)
        assert result.exit_code == 1
        assert "cannot write here. It is a loop of links" in result.stderr
    assert "loop of links" in invoke("map in --mask loop").stderr
    refused("batch bids bids/sub-1/maps participant", says="raw data")


def test_a_b1_map_with_a_broken_sidecar_fails_its_fit():
    named()
    Path("bids/sub-1/fmap/sub-1_TB1map.json").write_text('{"Units": "percent",}')
    for command in ("batch bids out participant", "map bids"):
        result = invoke(command)
        assert result.exit_code == 1
        assert "sub-1_TB1map.json: not a readable JSON" in result.stdout


def test_links_within_a_folder():
    loose()
    Path("in/again").symlink_to(".")
    Path("in/copy.nii.gz").symlink_to("fa4.nii.gz")
    assert "searched only once" in perk("map in --strict").stderr
    assert_right(path="perk_maps/exam1_spgr/T1.nii.gz")
    for name, words in (("IM0001", "link to nothing"), ("fa9.nii.gz", "link to nothing"), ("self", "loop of links")):
        Path("in", name).symlink_to(name if name == "self" else "gone")
        log = perk("map in --overwrite").stderr
        assert (log.count(words), log.count(name)) == (1, 1)
        assert codes("perk_maps/exam1_spgr") == ["unreadable"]
        assert invoke("map in --overwrite --strict").exit_code == 1
        Path("in", name).unlink()


@pytest.mark.parametrize(
    "name", ["anat/sub-1_flip-1_VFA.nii.gz", "anat/sub-1_flip-1_VFA.json", "fmap/sub-1_TB1map.nii.gz"]
)
def test_a_file_that_datalad_has_not_fetched_fails_its_fit(name):
    named()
    Path("bids/sub-1", name).unlink()
    Path("bids/sub-1", name).symlink_to("../../.git/annex/objects/x")
    for command in ("batch bids out participant", "map bids"):
        result = invoke(command)
        assert result.exit_code == 1
        assert "a link to nothing" in result.stdout
    assert not glob("**/*.nii.gz", "out")
    assert not Path("perk_maps").exists()


def test_a_subject_or_a_file_in_the_wrong_place_is_told():
    named()
    Path("bids/sub-2").symlink_to("gone")
    write("bids/sub-1/anat/sub-3_flip-4_VFA", M0, gre(25))
    log = perk("batch bids out participant --dry-run").stderr
    assert "sub-2: a link to nothing" in log
    assert "its name is not that of sub-1" in log


def test_what_the_user_may_not_read():
    for number, angle in ((3, 3), (4, 9), (5, 18), (6, 25)):
        files = write_series(f"in/{number}", noisy(spgr(angle)), ("A^B", "1", "19700101"), number, "vfa", flip=angle)
    files[0].chmod(0)
    Path("in/5").chmod(0)
    log = as_user("map", "in", "--dry-run").stderr
    Path("in/5").chmod(0o755)
    assert f"{files[0]}: it cannot be read (Permission denied)" in log
    assert "in/5: this folder cannot be read" in log


def test_results_among_the_inputs():
    loose()
    Path("in/run.json").write_text('{"operator": "someone"}')
    perk("map in --out in")
    assert_right(path="in/exam1_spgr/T1.nii.gz")
    result = perk("map in --out in --overwrite")
    assert "are results, and not scans" in result.stderr
    assert "T1.nii.gz" not in result.stdout
    loose("top/scans")
    refused("map top --out top/scans", says="results go here")
    loose("top2/derivatives")
    refused("map top2", says="it holds derivatives")
    perk("map top2/derivatives --dry-run")


def test_installed_packages_are_searched_once_however_many_volumes_are_matched(monkeypatch):
    import importlib.metadata

    searches, search = [], importlib.metadata.entry_points
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda **given: searches.append(1) or search(**given))
    registry._plug_ins.cache_clear()
    protocol({"sequence": "megre", "te_ms": list(range(2, 22))}, "T2star")
    files = [write(f"e{te}", noisy(M0 / te)[:, :, 5], gre(15, 100, te)) for te in range(2, 22)]
    perk("estimate --config p.yaml --dry-run --images", files)
    assert len(searches) == 1
