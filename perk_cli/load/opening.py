"""From the names after --images to volumes with their sidecars. Only headers are read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from perk_cli.files.identity import MAGNITUDE
from perk_cli.files.images import open_image, split_name, stem
from perk_cli.files.series import Series, Settings, describe, expand
from perk_cli.files.sidecars import Sidecar, read_sidecar
from perk_cli.files.source import Source, trimmed
from perk_cli.load.parts import join_parts
from perk_cli.physics.signal_model import SignalModel
from perk_cli.runtime.errors import PerkError
from perk_cli.runtime.journal import Journal
from perk_cli.runtime.options import Inputs


@dataclass(frozen=True, eq=False)
class Volume:
    """One volume of a file, with what its sidecar says of it."""

    series: Series
    source: Source
    index: int
    partner: Series | None = None
    """The file with this image's phase or imaginary part."""

    @property
    def sidecar(self) -> Sidecar:
        """The whole file's sidecar."""
        return self.series.sidecar

    @property
    def settings(self) -> Settings:
        """This volume's angles and times, as far as the sidecar has them."""
        return self.series.volumes[self.index].settings

    @property
    def label(self) -> str:
        """Its name in messages."""
        return f"{self.source.label} (volume {self.index + 1})" if self.source.count > 1 else self.source.label

    @property
    def name(self) -> str:
        """What an image's name is looked for in."""
        return f"{stem(self.source.path)}{self.source.dataset}"


@dataclass
class Opened:
    """`refusals` are the faults of files set aside, by name. They are raised only if an image is missing."""

    volumes: list[Volume] = field(default_factory=list)
    refusals: dict[str, PerkError] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)


def _only(source: Source, axes: list[int]) -> int | None:
    if len(axes) > 1:
        raise PerkError(
            f"{source.label}: in shape {source.shape}, axis {' or '.join(map(str, axes))} could run over "
            "the images. Save each image on its own. Or say which with --image-axis."
        )
    return axes[0] if axes else None


def _without(source: Source, axis: int) -> tuple[int, ...]:
    return trimmed(source.shape[:axis] + source.shape[axis + 1 :])


def _force_image_axis(sources: list[Source], wanted: int, axis: int) -> None:
    most = max(len(trimmed(source.shape)) for source in sources)
    for source in sources:
        if len(trimmed(source.shape)) == most and (most > 3 or len(sources) < wanted):
            own = axis + len(source.shape) + (source.coils > 1) if axis < 0 else axis
            if source.coil_axis is not None and own >= source.coil_axis:  # the shape has lost the coils' axis
                own = own - 1 if own > source.coil_axis else -1
            if not 0 <= own < len(source.shape) or (source.axis_is_known and own != most - 1):
                rule = "in NIfTI it is the last" if source.axis_is_known else "axes count from 0"
                raise PerkError(f"{source.label}: --image-axis {axis} does not suit shape {source.shape}: {rule}.")
            source.image_axis = own


def _find_image_axes(sources: list[Source], wanted: int) -> None:
    """HDF5 and MATLAB arrays do not say which axis runs over the images, so go by the lengths."""
    fewest = min(len(trimmed(source.shape)) for source in sources)
    plain = {trimmed(source.shape) for source in sources if len(trimmed(source.shape)) == fewest}
    alike = all(len(trimmed(source.shape)) == fewest for source in sources)
    for source in sources:
        axes = range(len(trimmed(source.shape)))
        if source.axis_is_known:
            if len(sources) == 1 and trimmed(source.shape)[2:] == (wanted,):
                raise PerkError(
                    f"{source.label}: one volume, but {wanted} images are needed. "
                    f"Add the others. If its {wanted} slices are the images, pass --image-axis 2."
                )
        elif not alike:
            if len(axes) > fewest:
                source.image_axis = _only(source, [axis for axis in axes if _without(source, axis) in plain])
        elif len(sources) < wanted:
            fitting = [
                a
                for a in axes
                if sum(s.shape[a] for s in sources) == wanted and len({_without(s, a) for s in sources}) == 1
            ]
            source.image_axis = _only(source, fitting)


def _open_sources(
    names: list[str], coil_axis: int | None, wanted: int, others: list[Source], opened: Opened, journal: Journal
) -> list[Source]:
    taken = {source.identity for source in others}

    def fits(source: Source) -> bool:
        return source.identity not in taken and (wanted in source.shape if len(names) == 1 else max(source.shape) > 1)

    sources: dict[tuple[int, int, str], tuple[str, Source]] = {}
    for name in names:
        path = split_name(name)[0]
        opened.files.append(path)
        is_position = path.suffix == ".mat" and path.with_suffix(".hdr").exists()  # SPM's, for an Analyze pair
        if len(names) > 1 and (path.suffix.lower() == ".json" or is_position):
            continue
        try:
            source = open_image(name, fits, coil_axis)
        except PerkError as error:
            opened.refusals[name] = error
            continue
        opened.files += source.files
        if source.identity in taken:
            journal.note(f"{source.label} is given by another flag, so it is not taken as an image")
        elif source.identity not in sources:
            sources[source.identity] = name, source
        elif {path, Path(sources[source.identity][0])} != set(source.files[:2]) or len(set(source.files)) == 1:
            first = sources[source.identity][0]  # the two files of a .hdr/.img pair are no repeat
            raise PerkError(f"{name}: the same file is given twice (first as {first}). Give each image once.")
    return [source for _, source in sources.values()]


def require_relaxometry_image(series: Series) -> None:
    """Refuse a derived map, a localiser and the like."""
    if not series.identity.kind.image:
        raise PerkError(
            f"{series.label}: it is {series.identity}, not an image to fit. Give the scan's own images. "
            "If the sidecar is wrong, pass --ignore-sidecars."
        )


def require_magnitude(series: Series) -> None:
    """Refuse a file whose name or sidecar shows another part."""
    if series.part != MAGNITUDE:
        raise PerkError(
            f"{series.label}: its name or sidecar marks it as a {series.part} image. Give the magnitude instead. "
            "An inversion recovery takes such images once the protocol has 'signed: true'."
        )


def open_volumes(
    inputs: Inputs,
    wanted: int,
    others: Iterable[Source],
    journal: Journal,
    admit: tuple[Callable[[Series], None], ...],
    join: bool = False,
) -> Opened:
    """The volumes of `inputs.images`, without the files that `admit` refuses. With `join`, parts become one image.

    `others` are the files of other flags, which a glob may have caught as well.
    """
    opened = Opened()
    sources = _open_sources(expand(inputs.images), inputs.coil_axis, wanted, list(others), opened, journal)
    if sources and inputs.image_axis is not None:
        _force_image_axis(sources, wanted, inputs.image_axis)
    elif sources:
        _find_image_axes(sources, wanted)
    files = []
    for source in sources:
        try:
            sidecar = Sidecar() if inputs.ignore_sidecars else read_sidecar(source.path)
            series = describe(source.path, source, sidecar, inputs.volumes)
            for require in admit:
                require(series)
        except PerkError as error:
            opened.refusals[source.label] = error
            continue
        opened.files += sidecar.paths
        files.append(series)
    for series, partner in (join_parts(files) if join else dict.fromkeys(files)).items():
        assert series.source
        opened.volumes += [Volume(series, series.source, index, partner) for index in series.volumes]
    return opened


def open_for(protocol: SignalModel, inputs: Inputs, others: Iterable[Source], journal: Journal) -> Opened:
    """The volumes that may be the images of a protocol."""
    signed = bool(protocol.signed.any())
    admit = (require_relaxometry_image,) if signed else (require_relaxometry_image, require_magnitude)
    return open_volumes(inputs, len(protocol.images), others, journal, admit, join=signed)
