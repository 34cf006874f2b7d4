"""The base of every signal model."""

import re
from abc import abstractmethod
from collections import Counter
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, field_validator, model_validator

from perk_cli.physics.acquisition import Acquisition, Image
from perk_cli.physics.parameters import KAPPA, Parameter
from perk_cli.physics.schema import Section, SettingError, lower_case
from perk_cli.physics.slice_profile import Pulse
from perk_cli.physics.tissue import Array, Tissue

SIDECAR_SETTINGS = ("flip_deg", "tr_ms", "te_ms", "ti_ms", "phase_cycle_deg", "spoil_deg", "spacing_ms", "tsl_ms", "mt")
_TAGS = {"flip_deg": "fa", "phase_cycle_deg": "pc"}


class Sequence(Section):
    """One scan: the acquisition in the fields, the tissue in the call.

    A subclass declares its fields, `parameters` and `signal`; the rest is optional.
    A field that is a tuple holds one value for all images, or one for each.
    """

    sequence: Annotated[str, BeforeValidator(lower_case)]
    name: str | None = None
    slice_profile: Pulse | None = None

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    analytic: ClassVar[tuple[str, ...]] = ()
    """The parameters that `slopes` differentiates."""
    local_minima: ClassVar[tuple[str, ...]] = ()
    """The parameters along which a fit has several minima, so that it must be searched."""
    echo_train: ClassVar[bool] = False
    """Whether the images are successive echoes, named e1, e2 and so on."""
    interleaved: ClassVar[bool] = False
    """Whether all images are acquired together, so that they cannot move apart."""
    bright: ClassVar[bool] = False
    """Whether no image is ever zero in tissue."""
    nonnegative: ClassVar[bool] = False
    """Whether `signal` is real and never negative, which saves taking its magnitude."""

    @abstractmethod
    def signal(self, tissue: Tissue) -> Array:
        """The noiseless signal at M0 = 1, with its sign or phase: (images, voxels)."""

    def slopes(self, tissue: Tissue) -> tuple[Array, dict[str, Array]]:
        """`signal`, with a derivative for each `analytic` parameter. A plug-in may have it; perk no longer needs it."""
        return self.signal(tissue), {}

    @property
    def costly(self) -> bool:
        """Whether `signal` is slow enough that the estimator should learn a fast copy of it."""
        return False

    @property
    def depends_on(self) -> tuple[Parameter, ...]:
        """The `parameters`, with those that only some settings bring in."""
        return self.parameters

    @property
    def minima_along(self) -> tuple[str, ...]:
        """The `local_minima` that these settings leave."""
        return self.local_minima

    @property
    def turning_points(self) -> dict[str, float]:
        """The value of a parameter at which the signal turns back, to nearly retrace its way."""
        return {}

    @property
    def slice_delays(self) -> tuple[float, ...]:
        """The `ti_delay` of the first slice, the second and so on, if the scan gives it."""
        return ()

    @property
    def shots_of(self) -> list[int]:
        """For each place in the lists, the first of its excitation, whose echoes differ in TE alone."""
        others = list(zip(*(self.each(key) for key in self.lists if key != "te_ms"), strict=True)) or [()] * self.count
        echoes = self.each("te_ms") if "te_ms" in self.lists else (0.0,) * self.count
        firsts: dict[tuple[Any, int], int] = {}
        seen: Counter[Any] = Counter()
        found = []
        for row, (other, te) in enumerate(zip(others, echoes, strict=True)):
            found.append(firsts.setdefault((other, seen[other, te]), row))
            seen[other, te] += 1
        return found

    @property
    def total_tr_ms(self) -> float:
        """The sum of TR over the scan's excitations, which sets its duration; 0 if it has no TR."""
        return sum(self.each("tr_ms")[row] for row in set(self.shots_of)) if "tr_ms" in self.lists else 0.0

    def has_twin(self, tissue: Tissue, shortest: Tissue, longest: Tissue) -> Array | None:
        """Where another T1, between those of `shortest` and `longest`, gives the same images. None for nowhere."""
        return None

    def real_images(self, images: Array) -> Array | None:
        """Real values from this scan's complex `images`; None where a subspace is to remove their common phase."""
        return None

    def can_omit(self, parameter: str, scans: tuple["Sequence", ...]) -> bool:
        """Whether a protocol of `scans` may leave out this parameter, though it has no default."""
        return False

    @classmethod
    def recognises(cls, acquisition: Acquisition) -> bool:
        """For a plug-in: whether a sidecar that is no built-in sequence's describes this one."""
        return False

    def proposals(self) -> dict[str, float | dict[str, Any]]:
        """For a plug-in: where `perk init` should depart from its rule: a value to fix, or a prior to estimate in."""
        return {}

    @classmethod
    def scan_settings(cls, volumes: list[dict[str, float]]) -> list[dict[str, float]]:
        """For a plug-in: from the sidecar settings of every volume, those that the protocol lists."""
        return volumes

    @classmethod
    def assumptions(cls, entry: dict[str, Any]) -> list[str]:
        """For a plug-in: what the sidecars behind this scan entry could not tell, and what was taken instead."""
        return []

    @property
    def lists(self) -> dict[str, tuple[float, ...]]:
        """The settings that may hold a value for each image."""
        return {key: value for key, value in self if isinstance(value, tuple)}

    @property
    def count(self) -> int:
        """The length of the longest list."""
        return max(map(len, self.lists.values()), default=1)

    def each(self, key: str) -> tuple[float, ...]:
        """A setting with one value for each image."""
        values: tuple[float, ...] = getattr(self, key)
        return values * (self.count // len(values))

    def images(self, name: str) -> list[Image]:
        """The images in the order of `signal`'s rows, for a scan called `name`."""
        recorded = {key: self.each(key) for key in SIDECAR_SETTINGS if key in self.lists}
        return [
            Image(
                name + suffix,
                name,
                {key: (values[index],) for key, values in recorded.items()},
                sequence=self.sequence,
                echo=index + 1 if self.echo_train else None,
                bright=self.bright,
            )
            for index, suffix in enumerate(self._suffixes())
        ]

    def _suffixes(self) -> list[str]:
        if self.count == 1:
            return [""]
        if self.echo_train:
            return [f"_e{index + 1}" for index in range(self.count)]
        varied = {_TAGS.get(k, k.split("_")[0]): v for k, v in self.lists.items() if len(set(v)) > 1}
        by_value = [
            "".join(f"_{tag}{values[index]:g}" for tag, values in varied.items()).replace(".", "p")
            for index in range(self.count)
        ]
        if len(set(by_value)) == self.count <= 64:
            return by_value
        return [f"_n{index + 1}" for index in range(self.count)]

    @field_validator("name", mode="before")
    @classmethod
    def _name_suits_a_file(cls, name: Any) -> str:
        if not re.fullmatch(r"[^\W_][\w.+-]{0,63}", str(name)):
            raise ValueError("a name is part of a file name: use up to 64 letters, digits, '_' and '-'.")
        return str(name)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.slice_profile and KAPPA not in self.parameters:
            raise SettingError("this sequence has no flip angle, so no slice profile. Remove it.", "slice_profile")
        for key, values in self.lists.items():
            if len(values) not in (1, self.count):
                raise SettingError(
                    f"{len(values)} values, but another list has {self.count}. Give one value, or one for each image.",
                    key,
                )
        for key in ("te_ms", "ti_ms"):
            if key in self.lists and "tr_ms" in self.lists:
                for time, tr in zip(self.each(key), self.each("tr_ms"), strict=True):
                    if time >= tr:
                        raise SettingError(f"{key[:2].upper()} {time:g} is not below TR {tr:g}. Give both in ms.", key)
        return self


def has_one_echo_time(scans: tuple[Sequence, ...]) -> bool:
    """Whether the decay to TE is the same in every image, and so part of M0."""
    return len({te for scan in scans for te in scan.lists.get("te_ms", ())}) <= 1
