"""The compiler on its own, against NumPy in float64."""

import platform
import re

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from perk_cli.engine.control import choose, loop, when
from perk_cli.engine.derivative import derivative
from perk_cli.engine.elementary import cos_of_turns
from perk_cli.engine.graph import Untraceable
from perk_cli.engine.kernel import Kernel, source_of
from perk_cli.engine.target import Target, host, machine_for
from perk_cli.engine.traced import elementwise, traced

EVERY_FLOAT = np.arange(0, 2**32, 4099, dtype=np.uint32).view(np.float32)
EVERY_FLOAT = np.append(EVERY_FLOAT[~np.isnan(EVERY_FLOAT)], np.float32([np.nan, np.inf, -np.inf, -0.0, 1e-45]))
x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs x86-64 code")
targets = pytest.mark.parametrize("cpu", [None, pytest.param("x86-64", marks=x86)])


def run(function, *inputs, outputs=1, cpu=None):
    kernel = Kernel(function, ["f4"] * len(inputs), ["f4"] * outputs, cpu and Target(host().triple, cpu))
    found = np.empty((outputs, max(map(len, inputs))), np.float32)
    kernel(inputs, list(found))
    return found


@targets
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "tanh", "sqrt", "sin", "cos", "reciprocal", "sinh", "cosh"])
def test_elementary_functions_over_their_whole_range(name, cpu):
    x = EVERY_FLOAT
    if name in ("sin", "cos"):
        x = x[(abs(x) < 1e4) | ~np.isfinite(x)]
    elif name in ("exp", "expm1", "sinh", "cosh"):  # the last factor of 2 below the largest float is given up
        x = x[~(abs(x) > 88) | (x < -88) & (name[0] == "e") | (x > 89) & (name == "exp")]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype(float))
        expected[abs(expected) > np.finfo("f4").max] *= np.inf
    least = 2e-7 if name in ("sin", "cos") else 1.2e-38
    assert_allclose(run(lambda rows: getattr(np, name)(rows), x, cpu=cpu)[0], expected, rtol=4e-7, atol=least)


def test_small_angles_keep_their_digits_and_turns_give_the_cosine():
    x = np.geomspace(1e-20, 1.5, 999, dtype=np.float32)
    found = run(lambda rows: [np.sin(rows[0]), 1 - np.cos(rows[0]), 1 - np.exp(-rows[0])], x, outputs=3)
    assert_allclose(found, [np.sin(x), 2 * np.sin(x / 2.0) ** 2, -np.expm1(-x)], rtol=7e-7, atol=1e-37)
    x = np.linspace(-300, 300, 100_001, dtype=np.float32)
    assert_allclose(
        run(lambda rows: elementwise(cos_of_turns, rows), x)[0], np.cos(2 * np.pi * x.astype(float)), atol=3e-7
    )


# Each keeps values of about 1 at about 1, so that rounding cannot grow without bound.
UNARY = [np.sin, np.cos, np.tanh, np.abs, np.negative, lambda a: np.exp(-a * a), lambda a: np.sqrt(1 + a * a)]
UNARY += [lambda a: np.log(2 + a**2), lambda a: abs(1 + np.exp(1j * a) / (2 - 1j)), lambda a: (1.5 + np.sin(a)) ** 1.3]
BINARY = [np.add, np.subtract, np.multiply, np.maximum, np.minimum, lambda a, b: a / (1 + b * b)]
BINARY += [lambda a, b: np.where(a > b, a, 2 * b - a), lambda a, b: np.array([a, b]).sum(axis=0)]
expressions = st.recursive(
    st.integers(0, 2) | st.sampled_from([0.0, 1.0, -0.7]),
    lambda inner: st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner),
    max_leaves=8,
)


def evaluate(expression, rows):
    if isinstance(expression, tuple):
        return expression[0](*(evaluate(each, rows) for each in expression[1:]))
    return rows[expression] if isinstance(expression, int) else 0 * rows[0] + expression


@given(expressions, st.integers(1, 70))
def test_random_expressions_and_their_derivatives_at_any_length(expression, length):
    def function(rows):
        value = traced(evaluate(expression, rows))[0]
        return [value, *(derivative([value], variable)[0] for variable in rows[:, 0])]

    rows = np.random.default_rng(length).uniform(-1.5, 1.5, (3, length)).astype(np.float32).astype(float)
    found = run(function, *rows, outputs=4)
    assert_allclose(found[0], evaluate(expression, rows), rtol=2e-5, atol=2e-5)
    for slope, step in zip(found[1:], 1e-7 * np.eye(3)[:, :, None], strict=True):
        assert_allclose(
            slope, (evaluate(expression, rows + step) - evaluate(expression, rows - step)) / 2e-7, rtol=2e-4, atol=2e-4
        )


def collatz(rows):
    """Nested loops with a condition, in which lanes stop at very different times."""

    def step(state, _, row):
        number, count = state
        halves = loop(lambda n, _, __: (n - 2, n >= 4), number, (), np.zeros((10_000, 1)), number >= 2)
        number = np.where(halves == 0, number / 2, 3 * number + 1)
        return (number, count + row[0]), number > 1

    def count(start):
        return loop(step, (start, 0 * start), (), np.ones((25, 1), np.float32))[1]

    return [when(rows[0] > 1, count, rows[0], -rows[0])]


@targets
def test_loops_mean_the_same_on_both_back_ends(cpu):
    start = np.arange(1, 24, dtype=np.float32)
    expected = [-1, 1, 7, 2, 5, 8, 16, 3, 19, 6, 14, 9, 9, 17, 17, 4, 12, 20, 20, 7, 7, 15, 15]
    assert_array_equal(run(collatz, start, cpu=cpu)[0], expected)
    assert_array_equal(collatz(start[None])[0], expected)


def test_shared_inputs_bytes_and_choosing():
    def function(rows):
        table = np.array([[2, 10], [0, 100]])
        total = loop(
            lambda total, options, row: (total + row[1] * choose(options, row[0]), True), 0 * rows[0], rows, table
        )
        return [total, rows[2]]

    kernel, total, flags = Kernel(function, ["f4", "f4", "?"], ["f4", "u1"]), np.empty(19, "f4"), np.empty(19, "u1")
    odd = np.arange(19) % 2 == 1
    kernel([np.float32([3]), np.arange(19), odd], [total, flags])
    assert_array_equal([total, flags], [300 + 10 * odd, odd])
    with pytest.raises(ValueError, match="shape"):
        kernel([np.float32([3, 4]), np.arange(19), odd], [total, flags])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x[0] > 0 else -x,
        np.arctan,
        lambda x: x - x.max(),
        lambda x: [sum(np.sin(x[0] + n) for n in range(9999))],
    ],
)
def test_what_cannot_be_recorded_is_refused(function):
    with pytest.raises(Untraceable):
        source_of(function, ["f4"], ["f4"], 16)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin", "x86_64-unknown-linux-gnu"])
def test_code_for_other_cpus_is_vector_code_that_calls_no_library(triple):
    def function(rows):
        return [*collatz(rows), np.log(np.exp(rows[0]) + np.sqrt(np.cos(rows[0]))), rows[1]]

    source = source_of(function, ["f4", "?"], ["f4", "f4", "u1"], 16)
    assembly = machine_for(Target(triple, "generic")).emit_assembly(llvm.parse_assembly(source.text))
    assert ("mulps" if "x86" in triple else ".4s") in assembly
    assert not re.search(r"^\s+(call\w*|blr?)\s", assembly, re.MULTILINE)
