"""The files of one fit within a study."""

from dataclasses import dataclass
from pathlib import Path

Entities = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Collection:
    """`kappa_kind` is a BIDS suffix, such as TB1AFI. `problem` is a fault that matters only if the fit needs κ."""

    subject: str
    entities: Entities
    family: str
    images: tuple[str, ...]
    kappa: tuple[str, ...] = ()
    kappa_kind: str | None = None
    mask: str | None = None
    known: tuple[tuple[str, str], ...] = ()
    problem: str | None = None
    no_kappa: str = "no B1 map was found"
    """Why it has no κ, if it has none."""

    @property
    def name(self) -> str:
        """The entities as a BIDS name spells them."""
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    @property
    def folder(self) -> Path:
        """Where its outputs go, below the dataset's root."""
        return Path(*(f"{key}-{value}" for key, value in self.entities if key in ("sub", "ses")), "anat")
