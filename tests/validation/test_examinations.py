"""The scores on published examinations."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import SHARED

FOLDER = SHARED / "examinations"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the reference data is absent: set PERK_SHARED")


def score(*words):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run([sys.executable, *words], cwd=FOLDER, env=environment, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    return done


@pytest.mark.scores
@pytest.mark.parametrize("names", [[], ["--bids-names"]], ids=["neutral", "bids"])
def test_sidecars(names):
    last = score("score.py", "sidecars.jsonl", *names).stdout.splitlines()[-1]
    totals = {name.strip(): int(number) for name, number in re.findall(r"([a-z ]+) (\d+)", last)}
    assert totals["wrongly fitted"] == totals["errors"] == 0
    assert totals["found"] >= 36
    assert totals["missed"] <= 3


@pytest.mark.scores
def test_dicom_exports():
    assert score("dicom/score.py", "dicom").returncode == 0
