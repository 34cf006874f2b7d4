"""Inversion recovery as it is acquired: with a sign, a phase, or a TI that grows with the slice."""

from pathlib import Path

import numpy as np
import pytest

from perk_cli import estimate as estimate_arrays
from perk_cli import load_protocol, train
from tests.helpers import codes, glob, perk, read, record, refused
from tests.phantom import OBJECT, SHAPE, T1, TISSUE, X, Y, assert_right, estimate, ir, noisy, protocol, spin_echo, write

TIMES = [100, 400, 800, 1500, 3000]


def complex_image(ti, drift=0.0):
    noise = np.random.default_rng(ti).standard_normal((2, *SHAPE)) * 1.5
    return ir(ti) * np.exp(1j * (3 * X + 2 * Y + drift * np.sin(ti))) + noise[0] + 1j * noise[1]


def with_phase(scale, offset=0.0, drift=0.0):
    def parts(ti):
        values = complex_image(ti, drift)
        return {"": abs(values), "_ph": (np.angle(values) + offset) * scale / np.pi}

    return parts


FORMS = {
    "real": lambda ti: {"_real": (complex_image(ti) * np.exp(-1j * (3 * X + 2 * Y))).real},
    "real, reversed, beside its magnitude": lambda ti: {"": noisy(ir(ti)), "_real": -FORMS["real"](ti)["_real"]},
    "complex": lambda ti: {"": complex_image(ti)},
    "real and imaginary": lambda ti: {"_real": complex_image(ti).real, "_imaginary": complex_image(ti).imag},
    "radians": with_phase(np.pi),
    "Siemens": with_phase(4096),
    "Siemens as stored": with_phase(2047.5, np.pi),
    "Philips, drifting": with_phase(3142, drift=0.5),
}


def written(form):
    for ti in TIMES:
        for end, values in FORMS[form](ti).items():
            kind = np.complex64 if np.iscomplexobj(values) else np.float32
            write(f"ir{ti}{end}", values, spin_echo(10, InversionTime=ti / 1e3), dtype=kind)
    return glob()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_needs_no_hand_written_protocol(form):
    assert "signed: true" in perk("init", written(form)).stdout
    perk("estimate --config protocol.yaml --mask auto --uncertainty --images", glob())
    assert_right(within=0.002)
    assert not codes()
    assert record()["sigma"] == pytest.approx(1.5, rel=0.1)
    scores = (read("perk_maps/T1.nii.gz") - T1)[TISSUE] / read("perk_maps/T1_sd.nii.gz")[TISSUE]
    assert scores.std() == pytest.approx(1, abs=0.1)


def test_a_missing_phase_is_refused():
    perk("init", written("radians"))
    Path("ir400_ph.nii.gz").unlink()
    refused("estimate --config protocol.yaml --images", glob(), says=["ir400.nii.gz", "no phase"])


def test_a_clipped_magnitude_is_left_out_though_it_has_a_phase():
    perk("init", written("Siemens"))
    for ti in TIMES:
        write(f"ir{ti}", np.minimum(np.rint(6.2 * read(f"ir{ti}.nii.gz")), 4095), dtype=np.int16)
    perk("estimate --config protocol.yaml --mask auto --images", glob())
    assert codes() == ["clipped"]
    assert_right(within=0.003)


@pytest.mark.parametrize("delays", [40, [0, 240, 40, 280, 80, 320, 120, 360, 160, 400, 200, 440]])
def test_a_ti_that_grows_with_the_slice(delays):
    added = np.array(delays) if isinstance(delays, list) else delays * np.arange(12)
    stack = np.stack([noisy(ir(ti + added)) for ti in TIMES], axis=-1)
    files = [write("stack", stack)]
    settings = f"--set ti_ms={str(TIMES)[1:-1]} --set tr_ms=5000 --set slice_delay_ms={str(delays).strip('[]')}"
    perk("init --out p.yaml --sequence ir", settings.replace(", ", ","), files)
    perk(estimate(files, "--mask auto", kappa=None))
    for plane in (1, 10):
        assert_right(where=TISSUE & (np.arange(12) == plane), within=0.005)
    model = train(load_protocol("p.yaml"))
    for order in "CF":
        images = [np.array(stack[..., n], order=order) for n in range(5)]
        assert np.median(abs(estimate_arrays(model, images, mask=OBJECT)["T1"] / T1 - 1)[TISSUE]) < 0.01
    perk("simulate --config p.yaml --shape 12 12 12 --out sim")


def test_delays_for_another_number_of_slices_are_refused():
    protocol({"sequence": "ir", "ti_ms": TIMES, "tr_ms": 5000, "slice_delay_ms": [0, 50, 100]}, "T1")
    refused(estimate([write(f"ti{ti}", noisy(ir(ti))) for ti in TIMES], kappa=None), says="12 slices")
