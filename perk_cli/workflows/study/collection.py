"""The images of one fit within a study, and which subjects a run takes."""

from dataclasses import dataclass
from pathlib import Path

from perk_cli.errors import PerkError, listing
from perk_cli.workflows.options import Study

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

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    @property
    def folder(self) -> Path:
        return Path(*(f"{key}-{value}" for key, value in self.entities if key in ("sub", "ses")), "anat")


def chosen_subjects(subjects: list[str], study: Study) -> list[str]:
    wanted = [label.removeprefix("sub-") for label in study.participants]
    if absent := [label for label in wanted if label not in subjects]:
        raise PerkError(f"{study.bids_dir}: no subject {listing(absent)}. It has {listing(subjects)}.")
    if not subjects:
        raise PerkError(f"{study.bids_dir}: no sub-* folder. Give a BIDS dataset's root, or a TSV manifest.")
    subjects = [subject for subject in subjects if not wanted or subject in wanted]
    return subjects[(study.shard[0] - 1) % study.shard[1] :: study.shard[1]] if study.shard else subjects
