"""In a fresh process, since a test runner's threads would rule out forking."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
SCRIPT = """
import os, time
from perk_cli.runtime.forking import unordered_map
from perk_cli.runtime.journal import Journal
parent = os.getpid()
def work(item):
    time.sleep(0.0002)
    if os.getpid() != parent:
        {fault}
    return item, os.getpid()
results = list(unordered_map(work, range(5000), 3, Journal(), ""))
print(sorted(item for item, _ in results) == list(range(5000)), len({{pid for _, pid in results}}))
"""


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("pass", "True 3"),
        ("raise OSError('disk full')", "disk full"),
        ("os.kill(os.getpid(), 9)", "was killed"),
        ("os.kill(parent, 9)", ""),
    ],
)
def test_every_item_is_done_once_or_the_failure_is_raised(fault, expected):
    # The pipes close, and this returns, only when no worker is left behind.
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(fault=fault)], capture_output=True, text=True, timeout=60
    )
    assert expected in done.stdout + done.stderr
    assert (done.returncode == 0) == (fault == "pass")


def test_maps_reach_the_parent_when_another_thread_ends_just_before_the_fork():
    script = """
import threading, numpy as np, perk_cli
from perk_cli.mapping import voxels as mapping
model = perk_cli.train(perk_cli.load_protocol("vfa.yaml"))
images = perk_cli.simulate(model.protocol, {"T1": np.full(2_000_000, 900)})
stop = threading.Event()
(other := threading.Thread(target=stop.wait)).start()
blocks = mapping._blocks
mapping._blocks = lambda *args: (stop.set(), other.join(), blocks(*args))[-1]
print(perk_cli.estimate(model, images, kappa=1, threads=2)["T1"].min())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=True)
    assert float(done.stdout) == pytest.approx(900, rel=1e-3)
