"""Simulate a scan of a phantom, or of the user's own label or parameter maps."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from perk_cli import __version__
from perk_cli.errors import PerkError, listing, suggest
from perk_cli.estimators.forward import exact_amplitudes
from perk_cli.files.atomic import ResultSet, json_text
from perk_cli.files.grid import Grid
from perk_cli.files.images import open_volume, read_volumes, split_name, write_image
from perk_cli.files.nifti import write_nifti
from perk_cli.files.protocol_file import locate, read_config
from perk_cli.files.sidecars import sidecar_fields
from perk_cli.files.text import read_table, tsv
from perk_cli.journal import Journal
from perk_cli.memory import require_memory
from perk_cli.parallel import ordered_map, spans
from perk_cli.physics.noise import PAPER_SIGMA, add_noise
from perk_cli.physics.phantoms import FIELD_OF_VIEW_MM, PHANTOMS, Shape, smooth_field
from perk_cli.physics.protocol import Protocol, standard_name
from perk_cli.physics.tissue import Array
from perk_cli.workflows.options import Output

_ONE_FILE_ABOVE = 64
_LEVELS_WHEN_COSTLY = 64


@dataclass(frozen=True)
class Scene:
    """What to simulate. `maps` override what the labels or the phantom would give."""

    phantom: str = "brain"
    shape: Shape | None = None
    labels: str | None = None
    tissues: Path | None = None
    maps: dict[str, str] = field(default_factory=dict)
    kappa_range: tuple[float, float] = (0.9, 1.1)
    sigma: float | None = None
    seed: int = 0


@dataclass(frozen=True)
class Truth:
    """Flat volumes of M0 and of every latent and known parameter."""

    grid: Grid
    values: dict[str, Array]
    labels: Array
    names: dict[int, str]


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


def check_values(protocol: Protocol, values: dict[str, Array], sources: dict[str, str]) -> None:
    present = values["M0"] != 0
    for name, each in values.items():
        low, high = protocol.parameters[name].limits if name != "M0" else (0.0, 1e30)
        inside = each[present]
        if not ((inside >= low) & (inside <= high)).all():
            raise PerkError(
                f"{sources.get(name, name)}: {name} is NaN, or outside {low:g} to {high:g} {protocol.unit(name)}, where M0 "
                "is not 0. Give times in milliseconds and κ as a ratio, and set M0 to 0 in the background."
            )
        if name.startswith("T1") and inside.size and inside.max() <= 10:
            raise PerkError(f"{sources.get(name, name)}: {name} looks like seconds. Give milliseconds.")


def _tissue_table(path: Path, protocol: Protocol) -> dict[int, tuple[str, dict[str, float]]]:
    table: dict[int, tuple[str, dict[str, float]]] = {}
    for line, row in read_table(path):
        name = row.pop("name", "")
        try:
            label = int(row.pop("label") if "label" in row else row.pop("index"))
            numbers = {standard_name(key.removesuffix("_ms"), protocol.parameters): float(v) for key, v in row.items()}
        except (KeyError, ValueError):
            raise PerkError(
                f"{path}:{line}: each row needs a whole number under 'label', and numbers with a decimal point."
            ) from None
        for key in numbers.keys() - {"M0", "T1", "T2", *protocol.parameters}:
            raise PerkError(
                f"{path}: unknown column '{key}'. {suggest(key, ['label', 'name', 'M0', *protocol.parameters])}"
            )
        if label in table:
            raise PerkError(f"{path}:{line}: label {label} is repeated. Remove one row.")
        table[label] = name or str(label), {"M0": 1.0} | numbers
    return table


def _field(protocol: Protocol, scene: Scene, name: str, shape: Shape) -> Array:
    """A smooth map for a parameter that is no property of tissue, well inside its prior."""
    low, high = protocol.priors[name].stated
    wanted = scene.kappa_range
    if name != "kappa" or (name in protocol.latent and not low <= wanted[0] <= wanted[1] <= high):
        wanted = tuple(protocol.priors[name].quantile(np.array([0.25, 0.85])).tolist())
    share = smooth_field(shape, 0, 1, variant=0 if name == "kappa" else 1 + list(protocol.priors).index(name))
    if protocol.costly:
        share = np.round(share * _LEVELS_WHEN_COSTLY) / _LEVELS_WHEN_COSTLY
    return (wanted[0] + (wanted[1] - wanted[0]) * share).ravel(order="F")


def _layout(protocol: Protocol, scene: Scene) -> tuple[Grid, Array | None, dict[str, Array]]:
    """The grid, the labels if there are any, and the user's own maps."""
    named = {standard_name(name, protocol.parameters): path for name, path in scene.maps.items()}
    for name in named.keys() - {"M0", *protocol.priors}:
        raise PerkError(
            f"--map {name}: not latent or known in this protocol. {suggest(name, ['M0', *protocol.priors])}"
        )
    sources = {
        name: open_volume(path) for name, path in ({"": scene.labels} if scene.labels else {}).items() | named.items()
    }
    if sources:
        if scene.shape:
            raise PerkError("--shape applies to a phantom; your own maps have theirs. Leave it out.")
        first = sources.get("") or sources[next(iter(named))]
        grid = first.grid
    else:
        shape = scene.shape or ((96, 112, 48) if len(protocol.images) <= 32 else (96, 112, 1))
        sizes = np.array(FIELD_OF_VIEW_MM) / shape
        affine = np.diag([*np.where(np.array(shape) > 1, sizes, 5.0), 1.0])
        affine[:3, 3] = -np.diag(affine)[:3] * (np.array(shape) - 1) / 2
        grid = Grid(shape, affine)
    needed = grid.size * (
        8 * len(protocol.images) * (1 if protocol.signed.any() else 0.5) + 4 * len(protocol.priors) + 40
    )
    require_memory(f"shape {grid.shape}", needed, "Use a smaller one.")
    maps = {name: read_volumes(source, first)[0].ravel(order="F") for name, source in sources.items()}
    if not sources:
        return grid, PHANTOMS[scene.phantom][0](grid.shape3).ravel(order="F"), maps
    return grid, np.rint(np.nan_to_num(maps.pop(""))).astype(np.int32) if scene.labels else None, maps


def build_truth(protocol: Protocol, scene: Scene) -> Truth:
    grid, labels, values = _layout(protocol, scene)
    table = {label: (material.name, material.values) for label, material in PHANTOMS[scene.phantom][1].items()}
    if scene.tissues:
        table = _tissue_table(scene.tissues, protocol)
    tissue_like = [name for name in protocol.priors if name.startswith(("T1", "T2", "fraction"))]
    if labels is None:
        if missing := [name for name in tissue_like if name not in values]:
            raise PerkError(f"no map of {listing(missing)}. Add --map {missing[0]}=FILE, or give --labels.")
        values.setdefault("M0", (np.nan_to_num(values[(tissue_like or list(values))[0]]) != 0).astype(np.float32))
        labels, table = (np.nan_to_num(values["M0"], copy=False) != 0).astype(np.uint8), {1: ("object", {})}
    present = [label for label in np.unique(labels).tolist() if label]
    if unknown := [label for label in present if label not in table]:
        raise PerkError(
            f"{scene.labels or scene.tissues}: label {listing(unknown)} has no tissue. List it in a table for --tissues."
        )
    for name in [name for name in ("M0", *protocol.priors) if name not in values]:
        if all(name in table[label][1] for label in present):
            values[name] = np.zeros(grid.size, np.float32)
            for label in present:
                values[name][labels == label] = table[label][1][name]
        elif name in tissue_like and scene.tissues:
            raise PerkError(f"{scene.tissues}: it has no column {name}, which the protocol needs. Add it.")
        else:
            values[name] = _field(protocol, scene, name, grid.shape3)
    sources = {name: str(scene.tissues or name) for name in values}
    check_values(protocol, values, sources | {standard_name(n, protocol.parameters): p for n, p in scene.maps.items()})
    return Truth(grid, values, labels, {label: table[label][0] for label in present})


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
