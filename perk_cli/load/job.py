"""One fit, decided and frozen."""

from dataclasses import dataclass, field
from pathlib import Path

from perk_cli.estimators.protocol import Protocol
from perk_cli.files.bids_names import Entities
from perk_cli.runtime.findings import Finding
from perk_cli.runtime.options import FitOptions, Inputs


@dataclass(frozen=True)
class Label:
    """What a fit is called in each layout. Where the files are DICOM, nothing here says who it is."""

    name: str = ""
    """Its folder's name, such as exam1_spgr_series3."""
    examination: str = ""
    subject: str = ""
    entities: Entities = ()
    """Those of its BIDS name."""
    family: str = ""
    """The BIDS suffix of its collection."""
    named: bool = False
    """Whether BIDS names or a manifest's row say that its files are one measurement."""

    @property
    def bids_name(self) -> str:
        """The entities as a BIDS name spells them."""
        return "_".join(f"{key}-{value}" for key, value in self.entities)


@dataclass(frozen=True)
class Job:
    """Plain data, so it can be shown, stored and sent to a worker.

    The fields that compare are all that its maps follow from, with the files that they name.
    """

    protocol: Protocol
    inputs: Inputs
    options: FitOptions
    model: Path | None = None
    """A trained model of the protocol. Without one, it is trained when the Job is run."""
    config: Path | None = field(default=None, compare=False)
    """The file that the protocol was read from."""
    label: Label = field(default_factory=Label, compare=False)
    b1_kind: str = ""
    """What its κ comes from: a BIDS suffix such as TB1AFI, or "B1 map"."""
    protocol_text: str = field(default="", compare=False)
    """The protocol as a file, with the reasons for it as comments."""
    findings: tuple[Finding, ...] = field(default=(), compare=False)
    """What was found while it was made."""
    sources: dict[str, str] = field(default_factory=dict, compare=False)
    """For each setting that is not the headers': "user", "assumed" or "plan"."""

    @property
    def kappa_source(self) -> str:
        """How it comes by κ, as the sidecars of its maps say."""
        if "kappa" in self.protocol.known:
            return self.b1_kind or f"none: κ = {self.inputs.kappa}"
        if "kappa" in self.protocol.constants:
            return f"none: κ = {self.protocol.constants['kappa']:g}"
        return "estimated" if "kappa" in self.protocol.latent else "not needed"
