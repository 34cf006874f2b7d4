"""How a sequence appears in headers and names, and what is taken for granted where they are silent."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from perk_cli.physics.acquisition import Acquisition, Frame, Image
from perk_cli.physics.equation import Equation
from perk_cli.runtime.findings import Finding
from perk_cli.sequences.kinds import Kind

Settings = dict[str, float]
STEADY_STATE = "steady state"


class Conventions:
    """A sequence's module overrides what applies to it. The defaults claim no image and rule none out."""

    # Recognising an image
    kinds: tuple[Kind, ...] = ()
    """The kinds of image that are taken as this sequence unless the user says otherwise."""
    describes: tuple[Kind, ...] = ()
    """Further kinds that the equation holds for."""
    roughly_describes: tuple[Kind, ...] = ()
    """Kinds that it may hold for. They are fitted with a warning, and any other known kind is refused."""
    bids_suffixes: Mapping[str, str] = MappingProxyType({})
    """Each suffix that names its images, with that of the collection which they belong to."""
    switches: tuple[str, ...] = ()
    """Settings that rule an image out if they are on and the protocol does not list them."""

    def guess(self, acquisition: Acquisition) -> str | None:
        """Why an image whose sidecar names no sequence is taken as this one, if it is."""
        return None

    def in_own_terms(self, kind: Kind, settings: Settings, has_mt_pulse: bool) -> Settings:
        """The settings of an image of one of its `kinds`, where a header's key has a special meaning."""
        return settings

    # Joining images into a fit
    family = STEADY_STATE
    """Scans are fitted together only within a family, since each has a weighting of its own in M0."""
    varies: tuple[str, ...] = ()
    """The settings that its images differ in."""
    instead_of: type[Equation] | None = None
    """A plainer sequence, whose images this one takes over where `takes_over` gives a reason."""
    completes_collection = False
    """Whether it joins a session's one collection of its family, though BIDS gives it an acq label of its own."""

    def takes_over(self, frames: list[Frame], alone: bool) -> str | None:
        """What shows that these frames are this sequence. Unless `alone`, they share M0 with another sequence."""
        return None

    def keeps_trains_apart(self, trains: list[Frame], every: list[Frame]) -> bool:
        """Whether each scan with three or more settings is a fit of its own. `trains` are the frames of those."""
        excitations = {
            tuple(frame.settings.get(key) for key in ("flip_deg", "tr_ms", "ti_ms", "mt")) for frame in every
        }
        return len(excitations) == 1

    # Writing its protocol
    from_headers = True
    """Whether headers can hold all that its protocol needs."""
    scan_wide: tuple[str, ...] = ()
    """Keys that are one value for the scan, though sidecars have a setting of that name for each volume."""
    whole_scan: tuple[str, ...] = ()
    """Parameters that are estimated as one number for all voxels."""
    prefers_b1_map = False
    """Whether a B1 map, where there is one, replaces the estimate of κ that `proposals` asks for."""
    assumed: tuple[str, ...] = ()
    """What headers never tell, and what is taken instead."""
    guesses: Mapping[str, str] = MappingProxyType({})
    """For each value that `proposals` fixes, and that matters: the warning to give."""

    def stated(self, frames: list[Frame]) -> dict[str, Any]:
        """The keys of the whole scan that these frames show."""
        return {}

    def implied(self, entry: dict[str, Any]) -> dict[str, Any]:
        """The keys that follow from the others in a scan's entry."""
        return {}

    def fill_gaps(self, volumes: list[Settings], label: str) -> Finding | None:
        """Add, in place, the settings that its sidecars are known to leave out, and say so."""
        return None

    # Judging its maps
    left_out: tuple[str, ...] = ("whatever its plug-in does not model",)
    """The effects that most often make real images depart from its equation."""
    needs_slice_profile = False
    """Whether T1 is biased if a 2-D scan is fitted without its slice profile."""

    def decays_as_t2_star(self, image: Image, kind: Kind) -> bool:
        """Whether what the equation calls T2 is T2*, for this image measured by a scan of this kind."""
        return False
