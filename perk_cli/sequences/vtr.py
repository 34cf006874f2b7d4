"""Spin echo at several repetition times."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from perk_cli.physics.parameters import T1, T2
from perk_cli.physics.schema import SettingError
from perk_cli.physics.sequence import Sequence, has_one_echo_time
from perk_cli.physics.tissue import Array, Tissue
from perk_cli.physics.units import Milliseconds, PerImage, at_least_ms


class VariableTr(Sequence):
    """(1 − 2 exp(−(TR − TE / 2) / T1) + exp(−TR / T1)) exp(−TE / T2). Without T2, the last factor is part of M0.

    A train of refocusing pulses keeps tissue saturated, so with its length `train_ms` the first factor is
    1 − exp(−(TR − train) / T1).
    """

    tr_ms: Annotated[PerImage, at_least_ms(20.0)]
    te_ms: Milliseconds = (0.0,)
    train_ms: float | None = Field(default=None, ge=1)

    parameters = (T1, T2)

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

    def can_omit(self, parameter: str, scans: tuple[Sequence, ...]) -> bool:
        return parameter == "T2" and has_one_echo_time(scans)
