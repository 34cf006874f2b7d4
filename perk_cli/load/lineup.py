"""Everything that headers and sidecars can settle, before the images are read."""

from dataclasses import dataclass
from pathlib import Path

from perk_cli.estimators.protocol import Protocol
from perk_cli.files.grid import Grid, Reorientation
from perk_cli.files.source import Source
from perk_cli.load.matching import Match
from perk_cli.load.placement import Placement
from perk_cli.runtime.options import Inputs

SIGMA = "sigma"
"""The name among a lineup's known maps of a map of the noise."""


@dataclass(frozen=True)
class Lineup:
    """`turns` says how each file stores the first image's voxels; a known map without one is resampled.

    `placements` puts those in the images' space. `files` are all that were opened, which no output may replace.
    """

    protocol: Protocol
    inputs: Inputs
    matches: list[Match]
    gains: list[float]
    known: dict[str, Source | float]
    mask: Source | None
    turns: dict[Source, Reorientation]
    placements: dict[Source, Placement]
    files: list[Path]
    frame: int = 0
    """The image whose grid and position the outputs take. Where images are registered, others may have no turn."""

    @property
    def reference(self) -> Source:
        """The file whose grid the outputs take."""
        return self.matches[self.frame].volume.source

    @property
    def grid(self) -> Grid:
        return self.reference.grid
