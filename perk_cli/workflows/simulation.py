"""Noisy images of a scene, written as a scan with its truth."""

from pathlib import Path

import numpy as np

from perk_cli import __version__
from perk_cli.errors import PerkError, listing
from perk_cli.estimators.forward import exact_amplitudes
from perk_cli.files.atomic import ResultSet, json_text
from perk_cli.files.images import split_name, write_image
from perk_cli.files.nifti import write_nifti
from perk_cli.files.protocol_file import locate, read_config
from perk_cli.files.sidecars import sidecar_fields
from perk_cli.files.text import tsv
from perk_cli.journal import Journal
from perk_cli.parallel import ordered_map, spans
from perk_cli.physics.noise import PAPER_SIGMA, add_noise
from perk_cli.physics.protocol import Protocol
from perk_cli.physics.tissue import Array
from perk_cli.workflows.options import Output
from perk_cli.workflows.scenes import Scene, build_truth

_ONE_FILE_ABOVE = 64


def noisy_images(protocol: Protocol, values: dict[str, Array], sigma: float | None, seed: int, threads: int) -> Array:
    """Images (images, voxels) by the exact signal model. Where M0 is 0, the other values do not matter."""
    sigma = PAPER_SIGMA if sigma is None else sigma
    m0, names = values["M0"], list(protocol.priors)
    images = np.zeros((len(protocol.images), m0.size), np.complex64 if protocol.signed.any() else np.float32)
    blocks = spans(m0.size, max(256, 2**18 // len(images)))
    if protocol.costly and m0.any():  # a phantom repeats a few tissues many times
        rows, index = np.unique(np.array([values[n][m0 != 0] for n in names]), axis=1, return_inverse=True)
        table, lookup = (
            exact_amplitudes(protocol, dict(zip(names, rows, strict=True)), threads),
            np.zeros(m0.size, int),
        )
        lookup[m0 != 0] = index

    def fill(span: slice) -> None:
        inside = np.flatnonzero(m0[span]) + span.start
        clean = np.zeros((len(images), span.stop - span.start), np.float32)
        if inside.size:
            unit = (
                table[:, lookup[inside]]
                if protocol.costly
                else protocol.amplitudes({n: values[n][inside] for n in names})
            )
            clean[:, inside - span.start] = m0[inside] * unit
        images[:, span] = add_noise(clean, sigma, protocol.signed, np.random.default_rng([seed, span.start]))

    list(ordered_map(fill, blocks, threads))
    return images


def simulate_to_folder(config_path: Path, scene: Scene, output: Output, threads: int) -> None:
    journal, form = Journal(), output.format or "nii.gz"
    protocol = read_config(path := locate(config_path, journal))
    sigma = PAPER_SIGMA if scene.sigma is None else scene.sigma
    truth = build_truth(protocol, scene)
    values, present = truth.values, truth.values["M0"] != 0
    constant = np.full(present.size, protocol.constants.get("kappa", 1.0), np.float32)
    volumes = {
        "b1": values.get("kappa", constant),
        "mask": present.view(np.uint8),
        "truth/labels": truth.labels,
    }
    volumes |= {name: values[name] for name in protocol.known if name != "kappa"}
    volumes |= {
        f"truth/{name}": np.where(present, values[name], 0).astype(np.float32) for name in ("M0", *protocol.latent)
    }
    groups: dict[str, list[int]] = {}
    for scan_images in protocol.scan_images:
        for image in scan_images:
            name = image.scan if len(scan_images) > _ONE_FILE_ABOVE else image.name
            groups.setdefault(name, []).append(sum(map(len, groups.values())))
    if clash := {name.lower() for name in groups} & {name.lower() for name in [*volumes, "simulation"]}:
        raise PerkError(f"{path}: the scan name {listing(clash)} is that of another output. Rename the scan.")

    planned = (
        [f"{name}.{form}" for name in [*groups, *volumes]] + [f"{name}.json" for name in groups] + ["truth/labels.tsv"]
    )
    given = [split_name(name)[0] for name in (scene.labels, *scene.maps.values()) if name]
    protected = [path, *given, *([scene.tissues] if scene.tissues else [])]
    with ResultSet(output.out, "simulation.json").open(planned, output.overwrite, protected) as results:
        with journal.stage("simulate"):
            images = noisy_images(protocol, values, sigma, scene.seed, threads)
        with journal.stage("write"):
            for name, rows in groups.items():
                first = protocol.images[rows[0]]
                stack = [images[row] if first.signed else images[row].real for row in rows]
                write_nifti(results.path(f"{name}.{form}"), truth.grid, list(stack), form == "nii.gz", threads)
                fields = [sidecar_fields(protocol.images[row]) for row in rows]
                merged = {
                    key: v if all(f[key] == v for f in fields) else [f[key] for f in fields]
                    for key, v in fields[0].items()
                }
                results.write_text(f"{name}.json", json_text(merged))
            for name, volume in volumes.items():
                write_image(results.path(f"{name}.{form}"), form, truth.grid, name, volume, threads)
        results.write_text("truth/labels.tsv", tsv(("index", "name"), truth.names.items()))
        results.write_marker(
            {"version": __version__, "protocol": protocol.as_data(), "sigma": sigma, "seed": scene.seed}
        )
    journal.note(f"wrote {len(images)} images of {truth.grid}, with σ = {sigma:g}, in {output.out}")
