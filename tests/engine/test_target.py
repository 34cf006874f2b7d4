"""Where no kernel can run, NumPy gives the same maps and the log says why."""

import ctypes
import os
import platform
import subprocess
import sys

import pytest

import perk_cli
from perk_cli.engine import target
from perk_cli.estimators.fitter import Fitter
from tests.helpers import process, record, refused

x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86-64 CPUs")
PR_SET_MDWE, PR_GET_MDWE = 65, 66


def test_where_new_machine_code_is_forbidden(scan):
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_GET_MDWE, 0, 0, 0, 0) < 0:
        pytest.skip("this system cannot forbid it")
    script = f"import ctypes; ctypes.CDLL(None).prctl({PR_SET_MDWE}, 1, 0, 0, 0); "
    script += "from perk_cli.commands.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", script, *scan.command(), "--quiet"], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert "forbids new machine code" in done.stderr
    assert record()["back_end"].startswith("NumPy, since this system forbids")
    scan.assert_same()


@x86
@pytest.mark.parametrize("cpu", ["hasswell", "cortex-a72", "i386", "help"])
def test_a_cpu_that_llvm_cannot_compile_for(scan, cpu):
    done = process(*scan.command(), env=os.environ | {"PERK_CPU": cpu})
    assert done.returncode == 0, done.stderr
    assert record()["back_end"].startswith(f"NumPy, since PERK_CPU={cpu} is no CPU that LLVM knows")
    scan.assert_same()


@x86
@pytest.mark.parametrize("cpu", ["x86-64", "haswell", "bdver2", "sapphirerapids"])
def test_any_x86_cpu_gives_the_maps(scan, cpu):
    done = process(*scan.command(), env=os.environ | {"PERK_CPU": cpu})
    assert done.returncode == 0, done.stderr
    said = record()["back_end"]
    assert f"compiled for {cpu}" in said or (cpu != "x86-64" and "instructions that this machine lacks" in said)
    scan.assert_same()


@x86
@pytest.mark.parametrize(("cpu", "lacking"), [("skylake-avx512", "avx512f"), ("haswell", "avx2"), ("haswell", "fma")])
def test_a_cpu_newer_than_this_one(monkeypatch, trained, caplog, cpu, lacking):
    monkeypatch.setattr(target, "_host_features", lambda: {lacking: False})
    monkeypatch.setattr("perk_cli.estimators.fitter._fingerprint", lambda *_: f"{cpu} {lacking}".encode())
    monkeypatch.setenv("PERK_CPU", cpu)
    assert not Fitter(trained("vfa")).is_compiled
    assert f"PERK_CPU={cpu} has instructions that this machine lacks" in caplog.text


def test_no_child_starts_unless_a_cpu_is_named(monkeypatch):
    monkeypatch.delenv("PERK_CPU", raising=False)
    monkeypatch.setattr(target, "_fault_of", None)
    assert target.host().cpu


def test_perk_backend(scan, monkeypatch):
    monkeypatch.setenv("PERK_BACKEND", "nunpy")
    refused(scan.command(), says=["PERK_BACKEND=nunpy", "Set it to numpy"])
    monkeypatch.setenv("PERK_BACKEND", "NumPy")
    assert Fitter(perk_cli.load_model("m.h5")).back_end == "NumPy, since PERK_BACKEND asks for it"


SLOW_SCAN = """
import faulthandler, threading, time, perk_cli
from threadpoolctl import ThreadpoolController as Controller
from perk_cli.estimators import fitter

faulthandler.dump_traceback_later(30, exit=True)
model, searching = perk_cli.load_model("m.h5"), threading.Event()
look, compile_now = Controller._make_controller_from_path, fitter._compile

def slowly(*args):
    if not searching.is_set():
        searching.set()
        time.sleep(1)
    return look(*args)

def once_searching(*args):
    searching.wait()
    return compile_now(*args)

Controller._make_controller_from_path, fitter._compile = slowly, once_searching
print(perk_cli.estimate(model, [0.05032236, 0.05683372, 0.08681508, 0.05603695], kappa=1)["T1"].round())
"""


def test_loading_llvm_does_not_deadlock_with_the_search_for_blas(scan):
    """The search is drawn out, so that a compiler that had started before it would load its library meanwhile."""
    done = subprocess.run([sys.executable, "-c", SLOW_SCAN], capture_output=True, text=True)
    assert done.stdout.strip() == "832.0", done.stderr
