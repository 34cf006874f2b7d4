"""Running the command, and reading and writing small images."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner

from perk_cli.commands.main import perk as command
from perk_cli.runtime.findings import flags_in

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("PERK_SHARED", ROOT.parent / "shared")).absolute()
DATA = SHARED / "data"
needs_shared = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data is absent: set PERK_SHARED")
SIGMA = 3.8607e-4
NAMES = ["spgr5", "spgr15", "dess_e1", "dess_e2"]
FILES = [f"{name}.nii.gz" for name in NAMES]
PERK = [sys.executable, "-m", "perk_cli"]


def invoke(*args):
    """A traceback fails the test, and so does a message that asks for a flag which the command lacks."""
    words = [
        w for arg in args for w in (arg.split() if isinstance(arg, str) else arg if isinstance(arg, list) else [arg])
    ]
    words = [str(word) for word in words]
    result = CliRunner().invoke(command, words, catch_exceptions=False)
    called = command
    for word in words:
        called = getattr(called, "commands", {}).get(word, called)
    own = {flag for parameter in called.params for flag in parameter.opts}
    for line in result.stderr.splitlines():
        if line.startswith(("warning: ", "error: ")):
            assert {flag for sentence in line.split(". ") for flag in flags_in(sentence)} <= own, line
    return result


def perk(*args):
    """Strings are split at spaces; paths and the items of lists are not."""
    result = invoke(*args)
    assert result.exit_code == 0, result.output
    return result


def refused(*args, says, code=1):
    result = invoke(*args)
    assert result.exit_code == code, result.output
    message = result.stderr.lower().split("error: ")[-1]
    for words in [says] if isinstance(says, str) else says:
        assert words.lower() in message, result.stderr
    assert not Path("perk_maps").exists()
    return result


def process(*args, **settings):
    return subprocess.run([*PERK, *map(str, args)], capture_output=True, text=True, timeout=120, **settings)


def read(path):
    return np.asarray(nib.load(path, mmap=False).dataobj)


def affine(path="spgr5.nii.gz"):
    return nib.load(path).affine


def save(path, values, position=None):
    nib.save(nib.Nifti1Image(values, affine() if position is None else position), path)


def record(folder="perk_maps"):
    return json.loads(Path(folder, "run.json").read_text())


def warned(words, folder="perk_maps"):
    return any(words in warning for warning in record(folder)["warnings"])


def codes(folder="perk_maps"):
    return [each["code"] for each in record(folder)["findings"] if each["level"] == "warning"]


def glob(pattern="*.nii.gz", folder="."):
    return sorted(Path(folder).glob(pattern))


def edit_json(path, **changes):
    fields = json.loads(Path(path).read_text()) | changes
    Path(path).write_text(json.dumps({key: value for key, value in fields.items() if value is not None}))


def drop_sidecars():
    for path in glob("*.json"):
        path.unlink()


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((np.asarray(estimate, float) - truth) ** 2)))


def validate(folder):
    """By the BIDS validator."""
    validator = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--json"]
    checked = subprocess.run(validator, capture_output=True, text=True)
    assert not [issue for issue in json.loads(checked.stdout)["issues"]["issues"] if issue["severity"] == "error"]
    assert checked.returncode == 0


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))
