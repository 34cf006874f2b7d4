"""perk beside its peers and floors: `speed.py PEERS_PYTHON [NAME...]`. Prints the table of docs/performance.md."""

import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from timing import (
    DATA,
    ESTIMATE,
    IMAGES,
    INPUTS,
    MASK,
    THREADS,
    alternate,
    machine,
    perk,
    rmse,
    row,
    seconds,
    table,
    tissue,
)

import perk_cli
from perk_cli.estimators import vpm as grid_search
from perk_cli.estimators.forward import Forward
from perk_cli.estimators.model import normalise
from perk_cli.estimators.training import Sampler, relative_errors
from perk_cli.inputs.phantom import PhantomOptions, build_phantom
from perk_cli.physics.noise import PAPER_SIGMA
from perk_cli.physics.simulation import noisy_images
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.parallel import ordered_map, spans

VOXELS = 2_000_000
NIBABEL_ONLY = f"""
import nibabel as nib, numpy as np
images = [nib.load(name) for name in {[*IMAGES, "b1.nii.gz", "mask.nii.gz"]}]
data = [np.asarray(image.dataobj) for image in images]
for index in range(3):
    nib.save(nib.Nifti1Image(data[index] * data[-1], images[0].affine), f"floor{{index}}.nii.gz")
"""


@contextmanager
def peer(name, folder, **arrays):
    np.savez(folder / "in.npz", **arrays)
    command = [sys.argv[1], Path(__file__).with_name("peers.py"), name, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:

        def run():
            print(file=server.stdin, flush=True)
            return float(server.stdout.readline())

        run()
        yield run


def in_memory(folder):
    protocol = perk_cli.load_protocol("spgr_dess.yaml")
    model, (images, truth) = perk_cli.train(protocol), tissue(protocol, VOXELS)
    wide = perk_cli.train(protocol.with_training(features=1000, bandwidth=3))
    signals, drawn = Sampler(model.forward, None).unseen(100_000)

    def ours(threads=THREADS):
        return perk_cli.estimate(model, images, kappa=truth["kappa"], threads=threads)

    def features():
        def block(span):
            return np.exp(wide.regression.predict([*normalise(images[:, span])[0], truth["kappa"][span]]))

        return np.hstack(list(ordered_map(block, spans(VOXELS, 32768), THREADS)))

    def errors(t1, t2):
        return f"{rmse(t1, truth['T1']):.1f} / {rmse(t2, truth['T2']):.2f}"

    training = {
        "train_signals": signals,
        "train_known": drawn["kappa"][None],
        "train_targets": np.array([drawn["T1"], drawn["T2"]]),
    }
    with peer("torchsim", folder, signals=images, known=truth["kappa"][None], threads=THREADS, **training) as theirs:
        their_error, maps = errors(*np.load(folder / "out.npy")), ours()
        for label, work, error in (
            ("Default estimator in memory, 2 M voxels", ours, errors(maps["T1"], maps["T2"])),
            ("1000 random features alone", features, errors(*features())),
        ):
            ratio, slow, fast = alternate(theirs, work, 7)
            rates = f"{VOXELS / fast / 1e6:.2f} against {VOXELS / slow / 1e6:.2f} M voxels/s"
            row(
                label,
                "torchsim `PERK`",
                f"{ratio:.1f}× faster",
                f"{rates}; T1 / T2 RMSE {error} against {their_error} ms",
            )
    ratio, slow, fast = alternate(lambda: ours(1), ours, 15)
    row(
        "`--threads 2`",
        "`--threads 1`",
        f"{ratio:.2f}× faster",
        f"largest change in T1: {abs(ours(1)['T1'] - maps['T1']).max():g} ms",
    )


def whole_process(folder):
    perk("simulate", "--config", "spgr_dess.yaml", "--shape", 256, 256, 176, "--out", ".", folder=folder)
    perk("train", "--config", "spgr_dess.yaml", folder=folder)
    for name in [*IMAGES, "b1.nii.gz", "mask.nii.gz"]:  # as another tool would have compressed them
        image = nib.load(folder / name)
        nib.save(nib.Nifti1Image(np.asarray(image.dataobj), image.affine), folder / name)

    def run(*options):
        perk(
            *ESTIMATE,
            *options,
            folder=folder,
        )

    def masked():
        run(*MASK)

    def white_matter():
        labels, t1 = (
            np.asarray(nib.load(folder / name).dataobj) for name in ("truth/labels.nii.gz", "perk_maps/T1.nii.gz")
        )
        return f"white-matter T1 RMSE {rmse(t1[labels == 1], 832):.1f} ms", f"{np.count_nonzero(labels) / 1e6:.1f} M"

    ratio, ours, floor = alternate(
        masked, lambda: subprocess.run([sys.executable, "-c", NIBABEL_ONLY], cwd=folder, check=True)
    )
    error, count = white_matter()
    row(
        f"`perk estimate`, 256×256×176, {count} voxels in the mask",
        "nibabel loading and saving",
        f"{ratio:.2f} of its time",
        f"{ours:.2f} against {floor:.2f} s; {error}",
    )
    ratio, bare, ours = alternate(run, masked)
    run()
    row(
        "The same with no mask",
        "the masked run",
        f"{ratio:.1f}× its time",
        f"{bare:.2f} against {ours:.2f} s; {white_matter()[0]}",
    )


def paper_training(folder):
    perk("simulate", "--config", "paper.yaml", "--shape", 181, 217, 1, "--out", "slice", folder=folder)
    block = np.random.default_rng(0).standard_normal((1000, 4096))

    def updates():
        for _ in ordered_map(
            lambda span: (part := block[:, : span.stop - span.start]) @ part.T, spans(10**6, 4096), THREADS
        ):
            pass

    def train():
        perk(
            "train",
            "--config",
            "paper.yaml",
            *INPUTS,
            "--overwrite",
            folder=folder / "slice",
        )

    ratio, ours, floor = alternate(train, updates, 3)
    row(
        "`perk train`, the paper's N = 1e6, Z = 1000",
        "the bare float64 rank-k updates",
        f"{ratio:.2f}× their time",
        f"{ours:.1f} against {floor:.1f} s",
    )


def vpm(folder):
    config = grid_search.over_grid(perk_cli.load_protocol("paper.yaml"))
    values = build_phantom(config, PhantomOptions(shape=(181, 217, 1))).values
    inside = values["M0"] > 0
    images, known = noisy_images(config, values, PAPER_SIGMA, 0, THREADS)[:, inside], {"kappa": values["kappa"][inside]}
    search, found = grid_search.GridSearch(Forward(config), known, THREADS, Journal()), {}

    def run(tree_up_to):
        grid_search.TREE_UP_TO_SIZE = tree_up_to
        found[tree_up_to] = search.solve(images, known).latent

    usual = grid_search.TREE_UP_TO_SIZE
    ratio, slow, fast = alternate(lambda: run(0), lambda: run(usual), 3)
    same = np.mean((found[0] == found[usual]).all(axis=0))
    row(
        f"`vpm`, the paper's grid, {inside.sum():,} voxels of a slice",
        "perk's own exhaustive search, blocked for the cache",
        f"{ratio:.1f}× faster",
        f"{fast:.2f} against {slow:.2f} s; the same atom in {same:.2%}",
    )

    def plain():
        labels = search.clusters(known, images.shape[1])

        def match(cluster):
            atoms, signals = search.dictionary(cluster)[0], images[:, labels == cluster].T.astype(float)
            return [(signals[span] @ atoms).argmax(axis=1) for span in spans(len(signals), 256)]

        list(ordered_map(match, range(len(search.centres)), THREADS))

    ratio, slow, fast = alternate(plain, lambda: run(usual), 3)
    row(
        "The same",
        "plain products, 256 voxels by the whole dictionary",
        f"{ratio:.0f}× faster",
        f"{fast:.2f} against {slow:.1f} s",
    )


def vfa(folder):
    if not DATA.is_dir():
        row("VFA T1", "", "not run", "set PERK_SHARED to the reference data")
        return
    volumes = np.array(
        [nib.load(DATA / f"whole_brain/FA{angle}.nii.gz").get_fdata(dtype=np.float32) for angle in (2, 5, 12)]
    )
    signals = np.ascontiguousarray(volumes[:, volumes.min(axis=0) > 10])
    model, count, angles = (
        perk_cli.train(perk_cli.load_protocol("vfa.yaml")),
        signals.shape[1],
        np.radians([[2], [5], [12]], dtype=np.float32),
    )

    def ours():
        return perk_cli.estimate(model, signals, kappa=1, threads=THREADS)["T1"]

    def linear():
        x, y = signals / np.tan(angles), signals / np.sin(angles)
        x -= x.mean(axis=0)
        with np.errstate(all="ignore"):
            return -5.4 / np.log((x * y).sum(axis=0) / (x * x).sum(axis=0))

    sample = np.arange(0, count, count // 1000)
    with peer("sepal", folder, signals=signals[:, sample]) as theirs:
        ratio, slow, fast = alternate(theirs, ours)
    reference = np.load(folder / "out.npy")

    def agreement(t1):
        return f"{np.mean(abs(t1[sample] / reference - 1) < 0.001):.1%} of voxels within 0.1% of sepal"

    rates = f"{count / fast / 1e6:.1f} M against {len(sample) / slow:.0f} voxels/s"
    row(
        f"VFA T1 in memory, {count / 1e6:.2f} M scanned voxels",
        "sepal `VFANonLinear`",
        f"{ratio * count / len(sample):,.0f}× faster",
        f"{rates}; {agreement(ours())}",
    )
    row(
        "The same",
        "a NumPy linear fit",
        f"{alternate(linear, ours, 9)[0]:.2f}× its speed",
        f"the linear fit has {agreement(linear())}",
    )


def fingerprinting(folder):
    protocol, rng = perk_cli.load_protocol("fisp.yaml"), np.random.default_rng(0)
    truth = {"T1": rng.uniform(500, 2500, 1000), "T2": rng.uniform(40, 200, 1000)}
    truth = {name: np.tile(values, 20) for name, values in truth.items()}
    images, model, found = perk_cli.simulate(protocol, truth, sigma=0.01), perk_cli.train(protocol), {}
    grid = np.array(np.meshgrid(*grid_search.grid_axes(protocol, 1))).reshape(2, -1)
    grid = grid[:, grid[1] <= grid[0]]
    atoms = perk_cli.simulate(protocol, {"T1": grid[0], "T2": grid[1]})
    atoms = (atoms * np.exp(-1j * np.angle(atoms[0]))).real
    atoms /= np.linalg.norm(atoms, axis=0)

    def match(span):
        return ((images[:, span].real.T.copy() @ atoms) ** 2 + (images[:, span].imag.T.copy() @ atoms) ** 2).argmax(
            axis=1
        )

    def matching():
        found["grid"] = grid[:, np.concatenate(list(ordered_map(match, spans(images.shape[1], 256), THREADS)))]

    def ours():
        maps = perk_cli.estimate(model, images, threads=THREADS)
        found["ours"] = maps["T1"], maps["T2"]

    ratio, slow, fast = alternate(matching, ours, 3)
    errors = {key: f"{rmse(t1, truth['T1']):.1f} / {rmse(t2, truth['T2']):.2f}" for key, (t1, t2) in found.items()}
    detail = f"{fast:.2f} against {slow:.1f} s; T1 / T2 RMSE {errors['ours']} against {errors['grid']} ms"
    row(
        "Fingerprinting, 500 pulses, 20,000 voxels",
        f"matching {grid.shape[1]:,} atoms at 2% steps",
        f"{ratio:.0f}× faster",
        detail,
    )


def sequences(folder, count=50_000):
    """Every bundled protocol on tissue from its whole prior, and the choices for a costly one."""
    table("SignalModel", "Training, s", "M voxels/s", "Median error at an SNR of 100")
    names = ("spgr_dess", "vfa", "vfa_spoiling", "se", "ir", "spgr_bssfp", "myelin_dess", "fisp", "cpmg")
    cases = [(f"`{name}.yaml`", name, {}) for name in names]
    cases += [(f"`cpmg.yaml`, `{key}: false`", "cpmg", {key: False}) for key in ("surrogate", "refine")]
    for label, name, changes in cases:
        protocol, start = perk_cli.load_protocol(f"{name}.yaml").with_training(**changes), time.perf_counter()
        model = perk_cli.train(protocol, threads=THREADS)
        training = time.perf_counter() - start
        signals, truth = Sampler(
            Forward(model.protocol.with_training(snr=(100, 100)), model.forward.surrogate), None
        ).unseen(2000)
        repeats = count // 2000 * (20 if name in names[:4] else 1)
        images, known = np.tile(signals, repeats), {key: np.tile(truth[key], repeats) for key in protocol.known}
        run = partial(perk_cli.estimate, model, images, known=known, threads=THREADS)
        maps, first = run(), list(protocol.latent)[:1] if name == "myelin_dess" else {"T1", "T2"} & set(protocol.latent)
        errors = [
            f"{key} {np.median(abs(relative_errors(protocol, key, maps[key][:2000], truth[key]))):.1%}"
            for key in sorted(first)
        ]
        row(
            label,
            f"{training:.1f}",
            f"{images.shape[1] / np.median([seconds(run) for _ in range(3)]) / 1e6:.2g}",
            ", ".join(errors),
        )


if __name__ == "__main__":
    machine()
    table("Work", "Against", "Ratio", "Times and accuracy")
    for benchmark in (in_memory, whole_process, paper_training, vpm, vfa, fingerprinting, sequences):
        if benchmark.__name__ in sys.argv[2:] or not sys.argv[2:]:
            with tempfile.TemporaryDirectory() as scratch:
                benchmark(Path(scratch))
