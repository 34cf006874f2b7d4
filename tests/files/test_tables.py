"""Tables and arrays as spreadsheets and Octave save them."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from perk_cli import load_protocol
from perk_cli.files.images import open_image, read_volumes
from tests.helpers import perk, read, refused
from tests.phantom import estimate, protocol, vfa, write


def test_a_title_above_a_schedule():
    Path("s.csv").write_text("Knee protocol; tr_ms as set,\n,\nflip_deg,tr_ms\n4,15\n18,15\n")
    protocol({"sequence": "spgr", "schedule": "s.csv"}, "T1")
    assert load_protocol("p.yaml").scans[0].flip_deg == (4, 18)


def manifest(subject, kappa="1"):
    Path("m.tsv").write_text(f"Pilot\t\t\nsubject\timages\tkappa\n{subject}\t{';'.join(vfa())}\t{kappa}\n")
    return "batch m.tsv out participant --dry-run"


def test_labels_that_a_spreadsheet_took_for_numbers():
    assert "sub-12 " in perk(manifest("12.0", "9.5E-01")).stdout
    assert "no κ map" in perk(manifest("1"), "--participant-label 01").stdout
    refused(manifest("1.23E+11"), says=["m.tsv:3", "as text"])
    refused(manifest("1", "0,95"), says=["m.tsv:3", "decimal point"])


@pytest.mark.parametrize("name", ["a.mat", "a.mat:/img", "a.mat:/img/value"])
def test_octave_hdf5_has_the_axes_that_octave_shows(name):
    values = np.arange(24.0).reshape(2, 3, 4)
    with h5py.File("a.mat", "w") as file:
        for variable, kind, stored in (("img", "matrix", values.T), ("note", "sq_string", np.ones((5, 1), "i1"))):
            group = file.create_group(variable)
            group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
            group["type"], group["value"] = np.bytes_(kind), stored
    assert (read_volumes(open_image(name))[0] == values).all()


def test_octave_text_is_named():
    vfa()
    Path("a.mat").write_text("# Created by Octave 7.3.0\n# name: img\n" + " 100\n" * 128)
    refused(estimate(["a.mat"]), says=["Octave", "-v7"])


def test_unsigned_values_that_wrapped_are_named():
    files = vfa()
    for angle in (4, 18):
        write(f"fa{angle}", (read(f"fa{angle}.nii.gz") * 58).astype(np.uint16).view(np.int16), dtype=np.int16)
    refused(estimate(files), says="wrapped round")
