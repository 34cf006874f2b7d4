"""Running one fit by each command, and comparing what they give."""

import json
import shlex
from pathlib import Path

import numpy as np

from tests.helpers import perk, read, record


def by_steps(files, options="", hints="", out="steps"):
    """Run perk init, and then the commands that it gives. Returns the folder of maps."""
    log = perk("init --overwrite", hints, sorted(files)).stderr
    *before, last = (shlex.split(line)[3:] for line in log.splitlines() if line.startswith("to fit: perk "))
    for command in before:
        perk(command, "--overwrite")
    perk(last, "--mask auto --overwrite --out", out, options)
    return Path(out)


def assert_one_result(folder, bids_record):
    """A folder of maps and a BIDS derivative hold the same arrays, but for the unit of time."""
    plain, bids = record(folder), json.loads(Path(bids_record).read_text())
    assert plain["protocol"] == bids["protocol"]
    assert set(plain["maps"]) >= set(bids["maps"])
    for name, file in bids["maps"].items():
        values = read(Path(folder, plain["maps"][name]))
        if plain["units"].get(name) == "ms":
            assert bids["units"][name] == "s"
            values = values * np.float32(1e-3)
        np.testing.assert_array_equal(read(Path(bids_record).with_name(file)), values)
