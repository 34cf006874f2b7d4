from pathlib import Path

import numpy as np
import pytest

from tests import bloch
from tests.helpers import perk, read, refused, save

KAPPA = np.array([0.7, 1.0, 1.25])


def volume(name, values):
    save(name, np.array(values).reshape(3, 1, 1), np.eye(4))


def test_bloch_siegert_against_a_bloch_simulation():
    plus, minus = ([bloch.bloch_siegert_phase(300 * k, offset, 8)[0] for k in KAPPA] for offset in (8000, -8000))
    shift = np.degrees(bloch.bloch_siegert_phase(300, 8000, 8)[1])
    for name, phase in (("plus", plus), ("minus", minus)):
        volume(f"{name}.nii", np.exp(1j * (np.array(phase) + 2.9)))
        volume(f"{name}_ph.nii", np.angle(read(f"{name}.nii")) * 4096 / np.pi)
    run = f"kappa bloch-siegert --overwrite --shift-deg {shift} --images"
    perk(run, "minus.nii plus.nii")
    assert read("kappa.nii.gz").ravel() == pytest.approx(KAPPA, rel=2e-3)
    refused(run, "plus_ph.nii minus_ph.nii", says="--phase-scale")
    perk(run, "plus_ph.nii minus_ph.nii --phase-scale 4096")
    assert read("kappa.nii.gz").ravel() == pytest.approx(KAPPA, rel=2e-3)


def test_afi_against_a_bloch_simulation_with_settings_from_sidecars():
    signals = {20: [], 100: []}
    for kappa in KAPPA:
        spins = bloch.Spins(3000, 50, 1)
        for tr in (20, 100) * 200:
            spins.pulse(60 * kappa)
            signals[tr].append(abs(spins.read()))
            spins.spoil()
            spins.wait(tr)
    for name, tr in (("a", 100), ("b", 20)):
        volume(f"{name}.nii", signals[tr][199::200])
        Path(f"{name}.json").write_text(f'{{"FlipAngle": 60, "RepetitionTimeExcitation": {tr / 1000}}}')
    perk("kappa afi --images a.nii b.nii")
    assert read("kappa.nii.gz").ravel() == pytest.approx(KAPPA, rel=0.006)
    unlabelled = "kappa afi --overwrite --images a.nii b.nii --ignore-sidecars --flip-deg 60"
    refused(unlabelled, says="--tr-ms")
    refused(unlabelled, "--tr-ms 20 100", says="order")
    perk(unlabelled, "--tr-ms 100 20")
    assert read("kappa.nii.gz").ravel() == pytest.approx(KAPPA, rel=0.006)


def test_smoothing_lowers_noise_without_drawing_in_the_background():
    inside = np.pad(np.ones((20, 20, 1), bool), ((6, 6), (6, 6), (0, 0)))
    for angle in (50, 100):
        noise = np.random.default_rng(angle).normal(0, 0.02, inside.shape)
        save(f"fa{angle}.nii", abs(inside * np.sin(np.radians(1.1 * angle)) + noise), np.diag([2, 2, 5, 1]))
    perk("kappa dam --flip-deg 50 --images fa100.nii fa50.nii --out plain.nii")
    perk("kappa dam --flip-deg 50 --images fa100.nii fa50.nii --smooth 12")
    assert abs(read("kappa.nii.gz")[inside] - 1.1).max() < 0.015 < read("plain.nii")[inside].std()
    assert not read("kappa.nii.gz")[~inside].any()
