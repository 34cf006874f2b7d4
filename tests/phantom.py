"""A small object with three tissues, written as scanners would, by equations of its own."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

from tests.helpers import read

SHAPE = (40, 44, 12)
AFFINE = nib.affines.from_matvec(2 * np.eye(3), [-39, -43, -11])
X, Y, Z = np.meshgrid(*[np.linspace(-1, 1, n) for n in SHAPE], indexing="ij")
RADIUS = np.sqrt(X**2 + (0.9 * Y) ** 2 + (Z / 2.5) ** 2)
LABELS = np.select([np.hypot(X - 0.2, Y) < 0.15, RADIUS < 0.5, RADIUS < 0.75], [3, 1, 2], 0)
OBJECT, TISSUE = LABELS > 0, np.isin(LABELS, (1, 2))
M0, T1, T2 = (np.array(row)[LABELS] for row in ([0, 7e3, 8e3, 1e4], [1e3, 800.0, 1300, 3000], [80, 65.0, 100, 500]))
KAPPA = 1.1 - 0.25 * RADIUS**2 + 0.1 * X
RANGES = {"T1": [10, 10000], "T2": [5, 2500], "T2star": [1, 1000]}


def spgr(flip, tr=15, kappa=KAPPA):
    angle, e1 = np.radians(flip) * kappa, np.exp(-tr / T1)
    return M0 * np.sin(angle) * (1 - e1) / (1 - e1 * np.cos(angle))


def ir(ti, tr=5000, t1=T1, inversion=1):
    return M0 / 10 * (1 - (1 + inversion) * np.exp(-ti / t1) + inversion * np.exp(-tr / t1))


def noisy(signal, sigma=1.5, coils=1):
    seed = int(abs(signal).sum() * 7) % 2**32
    channels = np.random.default_rng(seed).standard_normal((2 * coils, *signal.shape)) * sigma
    channels[0] += signal
    return np.linalg.norm(channels, axis=0)


def write(name, values, fields=None, affine=AFFINE, dtype=np.float32):
    """`name`.nii.gz, with a sidecar if there are `fields`."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.asarray(values).astype(dtype), affine), f"{name}.nii.gz")
    if fields is not None:
        Path(f"{name}.json").write_text(json.dumps(fields))
    return f"{name}.nii.gz"


def gre(flip, tr=15, te=3, **more):
    return {"ScanningSequence": "GR", "FlipAngle": flip, "RepetitionTime": tr / 1e3, "EchoTime": te / 1e3} | more


def spin_echo(te, tr=5000, **more):
    return {"ScanningSequence": "SE", "EchoTime": te / 1e3, "RepetitionTime": tr / 1e3} | more


def protocol(scan, *latent, kappa=False, **sections):
    """Write p.yaml. A section that is given adds to the usual one."""
    data = {"scans": [scan], "latent": {name: {"prior": "loguniform", "range_ms": RANGES[name]} for name in latent}}
    if kappa:
        data["known"] = {"kappa": {"prior": "uniform", "range": [0.5, 1.5]}}
    Path("p.yaml").write_text(json.dumps(data | {key: data.get(key, {}) | each for key, each in sections.items()}))


def vfa(angles=(4, 18), **sections):
    """fa4.nii.gz and so on, with b1.nii.gz, mask.nii.gz and p.yaml."""
    protocol({"sequence": "spgr", "flip_deg": list(angles), "tr_ms": 15}, "T1", kappa=True, **sections)
    write("b1", KAPPA)
    write("mask", OBJECT)
    return [write(f"fa{angle}", noisy(spgr(angle)), gre(angle)) for angle in angles]


def estimate(files, options="", kappa="b1.nii.gz"):
    """The arguments that map `files` by p.yaml."""
    return (
        f"estimate --overwrite --config p.yaml {options} {f'--kappa {kappa}' if kappa else ''} "
        f"--images {' '.join(files)}"
    )


def assert_right(name="T1", truth=T1, where=TISSUE, path=None, unit=1, within=0.02):
    """The median is right, and hardly a voxel is far off."""
    error = unit * read(path or f"perk_maps/{name}.nii.gz")[where] / truth[where] - 1
    assert abs(np.median(error)) < within
    assert np.mean(abs(error) > 0.1) < 0.02
