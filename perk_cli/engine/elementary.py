"""exp, log, sin and their kin in float32, from sums, products and bits: a CPU has no vector instruction for them.

Each reduces its argument to a short range, and takes a polynomial there.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from perk_cli.engine.arithmetic import (
    Number,
    absolute,
    add,
    compare,
    divide,
    maximum,
    minimum,
    multiply,
    negative,
    reciprocal,
    select,
    subtract,
)
from perk_cli.engine.graph import BITS, Value, record

_ROUNDER = 1.5 * 2**23
"""Adding this to a float32 rounds it to a whole number, which then stands in its lowest bits."""
_LN2 = (0.693359375, math.log(2) - 0.693359375)
"""ln 2 in two parts. The first is 355/512, whose 9 bits times any float32 exponent give an exact product."""
_PI = (3.140625, 0.00096797943115234375, math.pi - 3.140625 - 0.00096797943115234375)
"""π in three parts. The first two have 8 and 10 bits, so their products with up to 3,200 half turns (an angle of
10,000) are exact in float32."""


@cache
def _fitted(name: str) -> tuple[float, ...]:
    """The coefficients, the highest first, of a polynomial that passes through the function at Chebyshev's nodes."""
    choices: dict[str, tuple[Callable[[Any], Any], float, float, int]] = {
        "expm1": (lambda r: (np.expm1(r) / r - 1) / r, -0.3466, 0.3467, 5),  # expm1(r) = r + r² p(r)
        "sine": (lambda u: np.sinc(np.sqrt(u) / np.pi), 0, 1.02 * (np.pi / 2) ** 2, 5),  # sin(r) = r p(r²)
        "log": (lambda u: 2 * np.arctanh(np.sqrt(u)) / np.sqrt(u), 0, 0.0295, 4),  # log((1 + s) / (1 − s)) = s p(s²)
    }
    function, low, high, count = choices[name]
    nodes = low + (high - low) * (chebyshev.chebpts1(count) + 1) / 2
    return tuple(np.linalg.solve(np.vander(nodes), function(nodes)).tolist())


def _polynomial(coefficients: tuple[float, ...], x: Number) -> Number:
    total: Number = 0.0
    for coefficient in coefficients:
        total = add(multiply(total, x), coefficient)
    return total


def _function(name: str, result: Number, argument: Value) -> Value:
    """`result`, marked as that function of `argument`, so that its derivative is not merely the polynomial's."""
    return record("function", result, argument, detail=name)


def _bits(operation: str, *operands: Any) -> Value:
    return record(operation, *operands, kind=BITS)


def _rounded(x: Number) -> Number:
    return subtract(add(x, _ROUNDER), _ROUNDER)


def _exponential_parts(x: Value, highest: float) -> tuple[Number, Value]:
    """p and s with exp(x) = (1 + p) s, for x up to `highest`. s is a power of two, 0 or infinite."""
    x = minimum(maximum(x, -88.0), highest)
    biased = add(multiply(x, 1 / math.log(2)), _ROUNDER + 127)  # a float's exponent is stored with 127 added
    whole = subtract(biased, _ROUNDER + 127)
    rest = subtract(subtract(x, multiply(whole, _LN2[0])), multiply(whole, _LN2[1]))
    small = add(multiply(multiply(rest, rest), _polynomial(_fitted("expm1"), rest)), rest)
    return small, record("from bits", _bits("shift left", _bits("to bits", biased), 23))


def exp(x: Value) -> Value:
    """e to the power of x. Results below 1e-38 may be 0, and those above 2.4e38 infinite."""
    small, power = _exponential_parts(x, 89.0)
    return _function("exp", multiply(add(small, 1.0), power), x)


def expm1(x: Value) -> Value:
    """exp(x) − 1, with all its digits where x is small. It grows no further than 1.6e38."""
    small, power = _exponential_parts(x, 88.0)
    return _function("expm1", add(multiply(small, power), subtract(power, 1.0)), x)


def tanh(x: Value) -> Value:
    """The hyperbolic tangent."""
    grown = expm1(multiply(minimum(x, 20.0), 2.0))
    return _function("tanh", divide(grown, add(grown, 2.0)), x)


def log(x: Value) -> Value:
    """The natural logarithm."""
    denormal = compare("lt", x, 2.0**-126)
    bits = _bits("to bits", select(denormal, multiply(x, 2.0**24), x))
    whole = _bits("shift right", _bits("subtract bits", bits, 0x3F3504F3), 23)  # x / 2^whole lies within √½ and √2
    near_one = record("from bits", _bits("subtract bits", bits, _bits("shift left", whole, 23)))
    ratio = divide(subtract(near_one, 1.0), add(near_one, 1.0))
    power = subtract(record("from integer", whole), select(denormal, 24.0, 0.0))
    result = add(multiply(ratio, _polynomial(_fitted("log"), multiply(ratio, ratio))), multiply(power, math.log(2)))
    result = select(compare("lt", x, math.inf), result, x)
    result = select(compare("gt", x, 0.0), result, select(compare("eq", x, 0.0), -math.inf, math.nan))
    return _function("log", result, x)


def _sine_near_zero(angle: Number) -> Number:
    return multiply(angle, _polynomial(_fitted("sine"), multiply(angle, angle)))


def _sine(x: Value, shift: float) -> Number:
    """sin(x + shift × π), for |x| below 10,000. Beyond that a float32 holds too little of the angle."""
    rounded = add(add(multiply(x, 1 / math.pi), shift), _ROUNDER)
    half_turns = subtract(subtract(rounded, _ROUNDER), shift)
    rest = x
    for part in _PI:
        rest = subtract(rest, multiply(half_turns, part))
    odd = _bits("shift left", _bits("to bits", rounded), 31)
    return record("from bits", _bits("xor", _bits("to bits", _sine_near_zero(rest)), odd))


def sin(x: Value) -> Value:
    """The sine of radians."""
    return _function("sin", _sine(x, 0.0), x)


def cos(x: Value) -> Value:
    """The cosine of radians."""
    return _function("cos", _sine(x, 0.5), x)


def cos_of_turns(x: Value) -> Number:
    """cos(2π x), which is quicker than `cos`. It has no derivative."""
    quarter = subtract(0.25, absolute(subtract(x, _rounded(x))))
    scaled = tuple(c * (2 * math.pi) ** (9 - 2 * n) for n, c in enumerate(_fitted("sine")))
    return multiply(quarter, _polynomial(scaled, multiply(quarter, quarter)))


SLOPES: dict[str, Callable[[Value, Value], Number]] = {
    "exp": lambda x, result: result,
    "expm1": lambda x, result: add(result, 1.0),
    "tanh": lambda x, result: subtract(1.0, multiply(result, result)),
    "log": lambda x, result: reciprocal(x),
    "sin": lambda x, result: cos(x),
    "cos": lambda x, result: negative(sin(x)),
}
"""Each function's derivative, from its argument and its result."""
