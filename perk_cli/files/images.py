"""Opening, reading and writing images of any format."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from perk_cli.files import containers, mgh, nifti
from perk_cli.files.grid import Grid, Reorientation, reorientation
from perk_cli.files.source import Source
from perk_cli.files.stores import CHUNK_VOXELS, Store, Voxels
from perk_cli.physics.tissue import Array
from perk_cli.runtime.errors import PerkError, listing, suggest
from perk_cli.runtime.memory import require_memory
from perk_cli.runtime.parallel import spans

_SUFFIXES = (*nifti.SUFFIXES, *mgh.SUFFIXES, *containers.SUFFIXES)
_DATASET = re.compile(rf"(.*(?:{'|'.join(map(re.escape, containers.SUFFIXES))})):(.+)", re.IGNORECASE | re.DOTALL)
Convert = Callable[[Array], Array]


def split_name(name: str) -> tuple[Path, str | None]:
    """`file.h5:/dataset` as its two parts."""
    found = _DATASET.fullmatch(name)
    return (Path(found[1]), "/" + found[2].strip("/")) if found else (Path(name), None)


def is_image(path: Path) -> bool:
    """Whether the name ends as that of a format that perk reads."""
    return path.name.lower().endswith(_SUFFIXES)


def stem(path: Path) -> str:
    """A file's name without its image extension, which may have two parts."""
    return next((path.name[: -len(s)] for s in _SUFFIXES if path.name.lower().endswith(s)), path.stem)


def open_image(
    name: str, fits: Callable[[Source], bool] = lambda source: max(source.shape) > 1, coil_axis: int | None = None
) -> Source:
    """Read a file's header. Of a container's several arrays, exactly one must be named, or must fit."""
    path, dataset = split_name(name)
    if path.is_dir() or (path.exists() and not is_image(path)):
        raise PerkError(
            f"{path}: not a NIfTI, MGH, HDF5 or MATLAB file. Name the image files; "
            "convert DICOM with dcm2niix, and other formats to NIfTI."
        )
    if path.name.lower().endswith(mgh.SUFFIXES):
        source: Source = mgh.MghSource(path)
    elif path.name.lower().endswith(containers.SUFFIXES):
        source = _one_array(path, dataset, fits)
    else:
        return nifti.NiftiSource(path, coil_axis)
    if coil_axis is not None:
        source.set_coil_axis(coil_axis)
    return source


def _one_array(path: Path, dataset: str | None, fits: Callable[[Source], bool]) -> Source:
    arrays = {source.dataset: source for source in containers.list_arrays(path, dataset)}
    if not arrays:
        raise PerkError(f"{path}: it holds no numeric array. Save the images as plain arrays, not in a struct or cell.")
    if dataset is not None:
        if dataset not in arrays:
            raise PerkError(f"{path}: it has no array {dataset}. {suggest(dataset, arrays)}")
        return arrays[dataset]
    fitting = [source for source in arrays.values() if len(arrays) == 1 or fits(source)]
    if len(fitting) != 1:
        shown = listing(f"{source.dataset} {source.shape}" for source in fitting or arrays.values())
        raise PerkError(f"{path}: cannot tell which array is meant: {shown}. Name one, as {path}:/NAME.")
    return fitting[0]


def open_volume(name: str, like: Grid | None = None) -> Source:
    """A file that must hold a single volume, such as a mask or a κ map."""

    def fits(source: Source) -> bool:
        return (
            max(source.shape) > 1 if like is None else (*source.shape, 1, 1)[: max(3, len(source.shape))] == like.shape3
        )

    source = open_image(name, fits)
    if source.count > 1:
        raise PerkError(f"{source.label}: it holds {source.count} volumes, where one is needed. Extract that one.")
    return source


def require_same_voxels(reference: Source, other: Source) -> Reorientation:
    """How `other` stores the voxels of `reference`. A file on another grid is refused."""
    found = reorientation(reference.grid, other.grid)
    if found is None:
        raise PerkError(
            f"{other.label} ({other.grid}) is not on the grid of {reference.label} ({reference.grid}). "
            "Register and resample one to the other first. For images, pass --register."
        )
    return found


def magnitude(values: Array) -> Array:
    """The modulus of complex values. Real ones keep their sign."""
    return np.abs(values) if values.dtype.kind == "c" else values


def as_mask(values: Array) -> Array:
    """NaN, and the dust that resampling leaves, are outside."""
    return magnitude(values) > 1e-3


def read_into(source: Source, targets: dict[int, tuple[Store, Convert]], grid: Grid, turn: Reorientation) -> None:
    """Fill a store on `grid` for each wanted volume of `source`."""
    plane = grid.shape3[0] * grid.shape3[1]
    # A file on disk takes only consecutive voxels, so a volume with other axes is turned in memory first.
    direct = turn == Reorientation()
    whole = {
        n: s if direct or isinstance(s, np.ndarray) else np.empty(s.size, s.dtype) for n, (s, _) in targets.items()
    }
    with np.errstate(all="ignore"):
        for volume, span, slab in source.slabs():
            if volume not in targets:
                continue
            values, store = targets[volume][1](slab), whole[volume]
            if isinstance(store, np.ndarray):
                turn.view(store.reshape(grid.shape3, order="F"))[:, :, span] = values
            else:
                store[plane * span.start : plane * span.stop] = values.ravel(order="F")
    for volume, (store, _) in targets.items():
        for span in spans(grid.size, CHUNK_VOXELS) if whole[volume] is not store else ():
            store[span] = whole[volume][span]


def read_volumes(source: Source, like: Source | None = None, keep_phase: bool = False) -> Array:
    """A whole file as (volumes, x, y, z), on the grid of `like` if given."""
    turn, grid = (require_same_voxels(like, source), like.grid) if like else (Reorientation(), source.grid)
    require_memory(source.label, (8 if keep_phase else 4) * source.count * grid.size, "Use a smaller volume.")
    out = np.empty((source.count, grid.size), np.complex64 if keep_phase else np.float32)
    convert: Convert = np.asarray if keep_phase else magnitude
    read_into(source, {number: (store, convert) for number, store in enumerate(out)}, grid, turn)
    return out.reshape(source.count, *grid.shape3[::-1]).transpose(0, 3, 2, 1)


def write_image(path: Path, form: str, grid: Grid, name: str, values: Voxels, threads: int = 1, unit: str = "") -> None:
    """`form` is nii.gz, nii, h5 or mat; in the last two the array is called `name`."""
    if form == "h5":
        containers.write_hdf5(path, grid, name, values, unit)
    elif form == "mat":
        containers.write_matlab(path, grid, name, values)
    else:
        nifti.write_nifti(path, grid, [values], form == "nii.gz", threads)


def companions(name: str) -> list[Path]:
    """A named image's file, and those that may go with it: its sidecar, a table, and the rest of an Analyze set."""
    path = split_name(name)[0]
    if not path.name:
        return [path]
    ends = [".json", ".tsv"]
    if re.search(r"\.(hdr|img)(\.gz)?$", path.name, re.IGNORECASE):
        ends += [".hdr", ".img", ".hdr.gz", ".img.gz", ".mat"]
    return [path, *(path.with_name(stem(path) + spelt) for end in ends for spelt in (end, end.upper()))]
