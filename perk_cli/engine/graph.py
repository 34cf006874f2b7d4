"""The recorded form of a computation: values, each made from earlier ones by one simple operation."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FLOAT, MASK, BITS = "float", "mask", "bits"
"""What a lane holds: a float32, true or false, or the 32 bits of an integer."""
MAX_VALUES = 20_000
"""Compiling takes more than linear time in the graph's size. This much takes a few seconds."""


class Untraceable(Exception):
    """The code does something that a graph cannot record, or the graph has grown too large."""


@dataclass(eq=False)
class Loop:
    """A loop over the rows of a table. `carried` maps each value that it carries to its first and its next value."""

    number: int
    rows: np.ndarray[Any, Any]
    carried: dict["Value", tuple[Any, Any]] = field(default_factory=dict)


class Value:
    """One number in every lane. `operands` are values or constants, and `detail` is whatever else `operation` needs.

    `loops` are those in whose turns it changes. It is computed in the innermost of them, and so outside all others.
    """

    __slots__ = ("detail", "graph", "kind", "loops", "number", "operands", "operation")

    def __init__(
        self, graph: "Graph", operation: str, operands: tuple[Any, ...], kind: str, detail: Any = None
    ) -> None:
        self.graph, self.operation, self.operands, self.kind, self.detail = graph, operation, operands, kind, detail
        self.number = graph.next_number()
        self.loops: frozenset[Loop] = frozenset().union(*(each.loops for each in operands if isinstance(each, Value)))


class Graph:
    """Hands out values, and gives the same one when the same thing is asked for twice."""

    def __init__(self) -> None:
        self._count = 0
        self._made: dict[Hashable, Value] = {}

    def next_number(self) -> int:
        """Numbers rise, so that their order is one in which values can be computed."""
        self._count += 1
        if self._count > MAX_VALUES:
            raise Untraceable(f"it takes over {MAX_VALUES:,} operations")
        return self._count

    def value(self, operation: str, *operands: Any, kind: str = FLOAT, detail: Any = None) -> Value:
        """The result of an operation."""
        key = (operation, operands, detail)
        if key not in self._made:
            self._made[key] = Value(self, operation, operands, kind, detail)
        return self._made[key]

    def in_loop(self, loop: Loop, operation: str, *operands: Any, kind: str = FLOAT, detail: Any = None) -> Value:
        """A new value that belongs inside `loop`, whatever its operands are."""
        made = Value(self, operation, operands, kind, (loop, detail))
        made.loops |= {loop}
        return made


def record(operation: str, *operands: Any, kind: str = FLOAT, detail: Any = None) -> Value:
    """The result of an operation on operands of which at least one is a value."""
    graph = next(each.graph for each in operands if isinstance(each, Value))
    return graph.value(operation, *operands, kind=kind, detail=detail)


def kind_of(number: Any) -> str:
    """The kind of a value or a constant."""
    if isinstance(number, Value):
        return number.kind
    return MASK if isinstance(number, bool | np.bool_) else FLOAT
