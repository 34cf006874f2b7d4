"""Spin echo at several repetition times."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from perk_cli.physics.acquisition import Frame, all_say, distinct
from perk_cli.physics.equation import Equation, has_one_echo_time
from perk_cli.physics.parameters import T1, T2
from perk_cli.physics.schema import SettingError
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Milliseconds, PerImage, at_least_ms
from perk_cli.sequences.base import Sequence
from perk_cli.sequences.readouts import (
    SPIN_ECHO,
)
from perk_cli.sequences.se import SpinEcho
from perk_cli.sequences.spin_echoes import FOR_MAPPING, SpinEchoConventions, is_one_train, varies_in_tr


class _Conventions(SpinEchoConventions):
    describes = (SPIN_ECHO,)
    varies = ("tr_ms", "te_ms")
    instead_of = SpinEcho
    assumed = ("the length of any train of echoes, as in RARE (see train_ms)",)
    left_out = ("pulses that miss 90° and 180°", "a train of echoes (see train_ms)")

    def takes_over(self, frames: list[Frame], alone: bool) -> str | None:
        return "at several TRs" if varies_in_tr(frames) else None

    def doubt(self, frames: list[Frame]) -> str | None:
        is_pair = len(distinct(frames, "tr_ms")) == 2 and len(distinct(frames, "te_ms")) < 3
        if is_pair and not all_say(frames, "description", FOR_MAPPING):
            return "spin echoes at two TRs are likelier routine T1- and PD-weighted scans"
        return None

    def stated(self, frames: list[Frame]) -> dict[str, Any]:
        at_one_tr = [frame for frame in frames if frame.settings.get("tr_ms") == frames[0].settings.get("tr_ms")]
        return {"train_ms": distinct(at_one_tr, "te_ms")[-1]} if is_one_train(at_one_tr) else {}


class VariableTr(Sequence):
    """(1 − 2 exp(−(TR − TE / 2) / T1) + exp(−TR / T1)) exp(−TE / T2). Without T2, the last factor is part of M0.

    A train of refocusing pulses keeps tissue saturated, so with its length `train_ms` the first factor is
    1 − exp(−(TR − train) / T1).
    """

    tr_ms: Annotated[PerImage, at_least_ms(20.0)]
    te_ms: Milliseconds = (0.0,)
    train_ms: float | None = Field(default=None, ge=1)

    parameters = (T1, T2)
    conventions = _Conventions()

    @model_validator(mode="after")
    def _train_fits(self) -> Self:
        if self.train_ms and not max(self.te_ms) <= self.train_ms < min(self.tr_ms):
            raise SettingError("the train ends after the last TE and before the shortest TR.", "train_ms")
        return self

    def signal(self, tissue: Tissue) -> Array:
        def regrown(times: tuple[float, ...]) -> Array:
            return -np.expm1(tissue.exponent("T1", times))

        if self.train_ms:
            recovered = regrown(tuple(tr - self.train_ms for tr in self.each("tr_ms")))
        else:
            since_pulse = tuple(tr - te / 2 for tr, te in zip(self.each("tr_ms"), self.each("te_ms"), strict=True))
            recovered = 2 * regrown(since_pulse) - regrown(self.tr_ms)
        return recovered * tissue.decay("T2", self.te_ms) if "T2" in tissue else recovered

    def can_omit(self, parameter: str, scans: tuple[Equation, ...]) -> bool:
        return parameter == "T2" and has_one_echo_time(scans)
