"""Field types for scan settings: a number, or a list with one value per image."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

MAX_IMAGES = 10_000
"""Several times a usual fingerprinting train. It stops a mistyped count or a wrong axis before memory is taken."""


def _as_list(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(item, bool) for item in values):
        raise ValueError("expected a number, not true or false.")
    return values


def _degrees(values: tuple[float, ...]) -> tuple[float, ...]:
    if min(values) < 0 or max(values) > 180:
        raise ValueError("a flip angle lies between 0 and 180 degrees.")
    if max(values) < 1:
        raise ValueError(f"{max(values):g} looks like radians. Give degrees ({max(values) * 57.2958:.3g}).")
    return values


def at_least_ms(least: float, each: bool = True) -> AfterValidator:
    """Refuse times so short that they must be seconds: each one, or else only the longest."""

    def check(values: tuple[float, ...]) -> tuple[float, ...]:
        if min(values) < 0 or max(values) > 1e6:
            raise ValueError("a time lies between 0 and 1e6 ms.")
        judged = min(values) if each else max(values)
        if judged == 0 and each:
            raise ValueError("this time must be above 0 ms.")
        if 0 < judged < least:
            raise ValueError(f"{judged:g} looks like seconds. Give milliseconds ({judged * 1000:g}).")
        return values

    return AfterValidator(check)


PerImage = Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_IMAGES), BeforeValidator(_as_list)]
Degrees = Annotated[PerImage, AfterValidator(_degrees)]
Milliseconds = Annotated[PerImage, at_least_ms(1.0, each=False)]
RepetitionMs = Annotated[PerImage, at_least_ms(1.0)]
GradientEchoMs = Annotated[PerImage, at_least_ms(0.03, each=False)]


Switches = Annotated[
    tuple[bool, ...],
    Field(min_length=1, max_length=MAX_IMAGES),
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
]
