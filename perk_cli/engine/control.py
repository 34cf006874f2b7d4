"""Loops and conditions that mean the same on real arrays and on traced ones.

This is what lets a solver be written once. A *bundle* is an array with the voxels on its last axis, or a tuple,
named tuple or dictionary of bundles. A last axis of length 1 holds what all voxels share.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from perk_cli.engine import arithmetic as plain
from perk_cli.engine.graph import MASK, Graph, Loop, Value, kind_of, record
from perk_cli.engine.traced import elementwise, is_traced, traced

State = TypeVar("State")
Given = TypeVar("Given")
Step = Callable[[State, Given, Any], tuple[State, Any]]


def _map(function: Callable[..., Any], *bundles: Any) -> Any:
    """A bundle of the first one's form, with `function` of the arrays at each place."""
    first = bundles[0]
    if isinstance(first, dict):
        return {key: _map(function, *(bundle[key] for bundle in bundles)) for key in first}
    if isinstance(first, tuple):
        parts = [_map(function, *each) for each in zip(*bundles, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    return function(*bundles)


def _arrays(bundle: Any) -> list[Any]:
    found: list[Any] = []
    _map(found.append, bundle)
    return found


def _like(voxels: int, array: Any, model: Any) -> Any:
    """A copy of `array` with the rows and type of `model`, for that many voxels."""
    return np.array(np.broadcast_to(array, (*model.shape[:-1], voxels)), model.dtype)


def _run(step: Step[State, Given], state: State, given: Given, rows: Any, active: Any) -> State:
    """On real arrays, the voxels that have stopped are dropped from the work."""
    voxels = max(np.shape(array)[-1] for array in _arrays((state, given, np.atleast_1d(active))))
    result: State = _map(partial(_like, voxels), state, state)
    places, state = np.arange(voxels), result
    for row in rows:
        going = np.flatnonzero(np.broadcast_to(active, len(places)))
        if not going.size:
            break
        if going.size < len(places):
            places = places[going]
            state, given = _map(lambda a, going=going: a.take(going, -1) if a.shape[-1] > 1 else a, (state, given))
        state, active = step(state, given, row[:, None])
        state = _map(partial(_like, len(places)), state, result)
        where = places if len(places) < voxels else slice(None)
        for whole, part in zip(_arrays(result), _arrays(state), strict=True):
            whole[..., where] = part
    return result


def _trace(step: Step[State, Given], state: State, given: Given, rows: Any, active: Any, graph: Graph) -> State:
    """In a kernel, a vector goes round until its last lane has stopped, and the stopped lanes keep their state."""
    turns = Loop(graph.next_number(), np.ascontiguousarray(rows, np.float32))
    before = traced(np.atleast_1d(active))[0]
    if isinstance(before, Value):  # so that nothing is worked out ahead of a loop that may never be entered
        given = _map(lambda array: elementwise(lambda number: _held_in(turns, number), array), given)

    def carry(number: Any) -> Value:
        carried = graph.in_loop(turns, "carried", kind=kind_of(number))
        turns.carried[carried] = (number, number)
        return carried

    now, running = _map(lambda array: elementwise(carry, array), state), carry(before)
    row = traced([[graph.in_loop(turns, "entry", detail=column)] for column in range(rows.shape[1])])
    after, going = step(now, given, row)
    going = traced(np.atleast_1d(going))[0]
    never_stops = plain.is_constant(before, going) and before and going

    def close(carried: Value, following: Any) -> Value:
        if carried.kind != MASK:
            following = plain.as_float(following)
        following = following if never_stops else plain.select(running, following, carried)
        turns.carried[carried] = (turns.carried[carried][0], following)
        return carried

    _map(lambda carried, following: elementwise(close, carried, following), now, after)
    turns.carried[running] = (before, plain.both(running, going))
    end = Value(graph, "loop", () if never_stops else (running,), MASK, turns)
    used = [number for pair in turns.carried.values() for number in pair if isinstance(number, Value)]
    end.loops = frozenset().union(*(value.loops for value in used)) - {turns}

    def result(carried: Value) -> Value:
        final = Value(graph, "result", (carried, end), carried.kind)
        final.loops = end.loops
        return final

    finished: State = _map(lambda array: elementwise(result, array), now)
    return finished


def _held_in(turns: Loop, number: Any) -> Any:
    return number.graph.in_loop(turns, "held", number, kind=number.kind) if isinstance(number, Value) else number


def loop(step: Step[State, Given], state: State, given: Given, rows: Any, active: Any = True) -> State:
    """Repeat `state, going = step(state, given, row)` for each of the table's `rows`, as (columns, 1).

    A voxel starts only if it is `active`, and stops once it is not `going`. Its result is then its last state, so it
    does not depend on its neighbours. `step` may use no array of voxels other than those in `state` and `given`.
    """
    numbers = (number for array in _arrays((state, given, active)) if is_traced(array) for number in array.flat)
    graph = next((number.graph for number in numbers if isinstance(number, Value)), None)
    return _run(step, state, given, rows, active) if graph is None else _trace(step, state, given, rows, active, graph)


def when(condition: Any, function: Callable[[Given], State], given: Given, otherwise: State) -> State:
    """`function(given)` where the condition holds, and else `otherwise`. A kernel skips vectors where none does."""
    return loop(lambda _, chosen, __: (function(chosen), False), otherwise, given, np.zeros((1, 1)), condition)


def choose(options: Any, index: Any) -> Any:
    """The row of the traced `options` whose number is `index`, an entry of a loop's table."""
    stored = index[0].graph.value("stored", *options[:, 0])
    return traced([record("chosen", stored, index[0])])
