"""Simple operations on values and constants. What can be settled while tracing is, such as x × 1 and x + 0."""

import operator
from typing import Any

from perk_cli.engine.graph import FLOAT, MASK, Value, kind_of, record

Number = Any
"""A `Value`, or a constant of Python's or NumPy's."""


def is_constant(*numbers: Number) -> bool:
    """Whether none of them is a value."""
    return not any(isinstance(each, Value) for each in numbers)


def _is(number: Number, constant: float) -> bool:
    return not isinstance(number, Value) and number == constant


def as_float(number: Number) -> Number:
    """A mask as 1 and 0, as NumPy's arithmetic takes it."""
    if not isinstance(number, Value):
        return float(number)
    return select(number, 1.0, 0.0) if number.kind == MASK else number


def add(a: Number, b: Number) -> Number:
    """a + b."""
    a, b = as_float(a), as_float(b)
    if is_constant(a, b):
        return a + b
    if _is(a, 0) or _is(b, 0):
        return b if _is(a, 0) else a
    return record("add", a, b)


def subtract(a: Number, b: Number) -> Number:
    """a − b."""
    a, b = as_float(a), as_float(b)
    if is_constant(a, b):
        return a - b
    if _is(a, 0) or _is(b, 0):
        return a if _is(b, 0) else negative(b)
    return record("subtract", a, b)


def multiply(a: Number, b: Number) -> Number:
    """a × b. A constant 0 gives 0 whatever the other is, which is what removes the derivatives that vanish."""
    if is_constant(a, b):
        return float(a) * float(b)
    for one, other in ((a, b), (b, a)):
        if _is(one, 0):
            return 0.0
        if _is(one, 1):
            return as_float(other)
        if kind_of(one) == MASK:
            return select(one, as_float(other), 0.0)
    return record("multiply", as_float(a), as_float(b))


def reciprocal(a: Number) -> Number:
    """1 / a."""
    if isinstance(a, Value):
        return record("reciprocal", as_float(a))
    return 1 / float(a) if a else float("inf")


def divide(a: Number, b: Number) -> Number:
    """a / b. Division is slow, so all quotients by one value share its reciprocal."""
    return multiply(a, reciprocal(b))


def negative(a: Number) -> Number:
    """−a."""
    return -float(a) if is_constant(a) else record("negative", a)


def absolute(a: Number) -> Number:
    """|a|."""
    return abs(float(a)) if is_constant(a) else record("absolute", a)


def sqrt(a: Value) -> Value:
    """The square root."""
    return record("sqrt", a)


def compare(relation: str, a: Number, b: Number) -> Number:
    """A mask. `relation` is lt, le, gt, ge, eq or ne, and as in NumPy only the last holds for NaN."""
    if is_constant(a, b):
        return bool(getattr(operator, relation)(a, b))
    return record("compare", as_float(a), as_float(b), kind=MASK, detail=relation)


def both(a: Number, b: Number) -> Number:
    """a and b, of masks."""
    if is_constant(a) or is_constant(b):
        constant, other = (a, b) if is_constant(a) else (b, a)
        return other if constant else False
    return record("and", a, b, kind=MASK)


def either(a: Number, b: Number) -> Number:
    """a or b, of masks."""
    if is_constant(a) or is_constant(b):
        constant, other = (a, b) if is_constant(a) else (b, a)
        return True if constant else other
    return record("or", a, b, kind=MASK)


def opposite(a: Number) -> Number:
    """not a, of a mask."""
    return not a if is_constant(a) else record("xor", a, True, kind=MASK)


def select(mask: Number, a: Number, b: Number) -> Number:
    """a in the lanes where `mask` holds, and b in the others. Both are always computed: lanes cannot branch apart."""
    if is_constant(mask) or a is b:
        return a if a is b or mask else b
    if kind_of(a) == kind_of(b) == MASK:
        return either(both(mask, a), both(opposite(mask), b))
    return record("select", mask, as_float(a), as_float(b), kind=FLOAT)


def minimum(a: Number, b: Number) -> Number:
    """The lesser. It is NaN if `a` is, so a bound goes second."""
    return select(compare("lt", b, a), b, a)


def maximum(a: Number, b: Number) -> Number:
    """The greater. It is NaN if `a` is, so a bound goes second."""
    return select(compare("gt", b, a), b, a)
