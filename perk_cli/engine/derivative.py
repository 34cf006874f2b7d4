"""Derivatives of a graph, by the chain rule applied forwards. No derivative of an equation is written by hand."""

from collections.abc import Callable, Iterable

from perk_cli.engine.arithmetic import Number, add, compare, multiply, negative, reciprocal, select, subtract
from perk_cli.engine.elementary import SLOPES
from perk_cli.engine.graph import FLOAT, Untraceable, Value


def _between(results: Iterable[Number], start: Value) -> list[Value]:
    """The values that `results` are made from and that came after `start`, in order."""
    found: set[Value] = set()
    waiting = list(results)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Value) and value.number > start.number and value.kind == FLOAT and value not in found:
            found.add(value)
            waiting += value.operands[1:] if value.operation == "function" else value.operands
    return sorted(found, key=lambda value: value.number)


def _slope(value: Value, slope_of: Callable[[Number], Number]) -> Number:
    operands = value.operands
    slopes = [slope_of(operand) for operand in operands]
    if not any(isinstance(slope, Value) or slope for slope in slopes):
        return 0.0
    match value.operation:
        case "add":
            return add(*slopes)
        case "subtract":
            return subtract(*slopes)
        case "multiply":
            return add(multiply(slopes[0], operands[1]), multiply(operands[0], slopes[1]))
        case "negative":
            return negative(slopes[0])
        case "reciprocal":
            return multiply(negative(multiply(value, value)), slopes[0])
        case "sqrt":  # at 0, where a magnitude has a corner, the slope is taken as 0
            return multiply(select(compare("gt", value, 0.0), multiply(reciprocal(value), 0.5), 0.0), slopes[0])
        case "absolute":
            return select(compare("lt", operands[0], 0.0), negative(slopes[0]), slopes[0])
        case "select":
            return select(operands[0], slopes[1], slopes[2])
        case "function":
            return multiply(SLOPES[value.detail](operands[1], value), slopes[1])
    raise Untraceable(f"the operation '{value.operation}' has no derivative")


def derivative(results: list[Number], variable: Value) -> list[Number]:
    """The derivative of each of `results` by `variable`."""
    slopes: dict[Value, Number] = {variable: 1.0}

    def slope_of(number: Number) -> Number:
        return slopes.get(number, 0.0) if isinstance(number, Value) else 0.0

    for value in _between(results, variable):
        slopes[value] = _slope(value, slope_of)
    return [slope_of(result) for result in results]
