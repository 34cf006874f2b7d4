"""Arrays of symbolic values that ordinary NumPy code can work on.

Their last axis, of length 1, stands for the voxels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from perk_cli.engine import arithmetic as plain
from perk_cli.engine import elementary
from perk_cli.engine.arithmetic import Number
from perk_cli.engine.graph import Untraceable, Value


@dataclass(frozen=True)
class Complex:
    """A complex number whose parts may be values."""

    real: Number
    imag: Number


def _is_complex(number: Number) -> bool:
    return isinstance(number, Complex | complex | np.complexfloating)


def _parts(number: Number) -> tuple[Number, Number]:
    return (number.real, number.imag) if _is_complex(number) else (number, 0.0)


def _subtract(a: Number, b: Number) -> Number:
    """1 − exp(x) and 1 − cos(x) would lose their digits in float32, so they are rewritten."""
    if plain.is_constant(a) and a == 1 and isinstance(b, Value) and b.operation == "function":
        if b.detail == "exp":
            return plain.negative(elementary.expm1(b.operands[1]))
        if b.detail == "cos":
            sine = elementary.sin(plain.multiply(b.operands[1], 0.5))
            return plain.multiply(plain.multiply(sine, sine), 2.0)
    return plain.subtract(a, b)


def _power(base: Number, exponent: Number) -> Number:
    if plain.is_constant(exponent) and float(exponent).is_integer() and abs(exponent) <= 8:
        result = reduce(partial(_one, "multiply"), [base] * abs(int(exponent)), 1.0)
        return result if exponent >= 0 else _one("divide", 1.0, result)
    if plain.is_constant(exponent) and exponent == 0.5:
        return _one("sqrt", base)
    return _one("exp", _one("multiply", _one("log", base), exponent))


def _hypot(a: Number, b: Number) -> Number:
    return _one("sqrt", plain.add(plain.multiply(a, a), plain.multiply(b, b)))


_REAL: dict[str, Callable[..., Number]] = {
    **{name: getattr(plain, name) for name in ("add", "multiply", "divide", "reciprocal", "negative", "absolute")},
    **{name: getattr(plain, name) for name in ("sqrt", "minimum", "maximum")},
    **{name: getattr(elementary, name) for name in ("exp", "expm1", "log", "sin", "cos", "tanh")},
    "subtract": _subtract,
    "power": _power,
    "hypot": _hypot,
    "fabs": plain.absolute,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: plain.multiply(x, x),
    "tan": lambda x: plain.divide(elementary.sin(x), elementary.cos(x)),
    "sinh": lambda x: plain.multiply(plain.subtract(elementary.expm1(x), elementary.expm1(plain.negative(x))), 0.5),
    "cosh": lambda x: plain.multiply(plain.add(elementary.exp(x), elementary.exp(plain.negative(x))), 0.5),
    "radians": lambda x: plain.multiply(x, math.pi / 180),
    "deg2rad": lambda x: plain.multiply(x, math.pi / 180),
    "isfinite": lambda x: plain.compare("lt", plain.absolute(x), math.inf),
    "less": partial(plain.compare, "lt"),
    "less_equal": partial(plain.compare, "le"),
    "greater": partial(plain.compare, "gt"),
    "greater_equal": partial(plain.compare, "ge"),
    "equal": partial(plain.compare, "eq"),
    "not_equal": partial(plain.compare, "ne"),
    **dict.fromkeys(("bitwise_and", "logical_and"), plain.both),
    **dict.fromkeys(("bitwise_or", "logical_or"), plain.either),
    **dict.fromkeys(("invert", "logical_not"), plain.opposite),
}


def _complex(name: str, *numbers: Number) -> Number:
    (a, b), (c, d) = _parts(numbers[0]), _parts(numbers[-1])
    times = plain.multiply
    match name:
        case "add" | "subtract":
            return Complex(_one(name, a, c), _one(name, b, d))
        case "multiply" | "square":
            return Complex(plain.subtract(times(a, c), times(b, d)), plain.add(times(a, d), times(b, c)))
        case "divide":
            inverse = plain.reciprocal(plain.add(times(c, c), times(d, d)) if _is_complex(numbers[1]) else c)
            over = Complex(times(c, inverse), plain.negative(times(d, inverse))) if _is_complex(numbers[1]) else inverse
            return _complex("multiply", numbers[0], over)
        case "negative":
            return Complex(plain.negative(a), plain.negative(b))
        case "conjugate":
            return Complex(a, plain.negative(b))
        case "absolute":
            return _hypot(a, b)
        case "exp":
            return Complex(times(_one("exp", a), _one("cos", b)), times(_one("exp", a), _one("sin", b)))
        case "power" if not _is_complex(numbers[1]):
            return _power(*numbers)
    raise Untraceable(f"it takes np.{name} of complex numbers")


def _one(name: str, *numbers: Number) -> Number:
    """NumPy's function of that name, on single values or constants."""
    if not any(isinstance(number, Value | Complex) for number in numbers):
        return getattr(np, name)(*numbers)
    if any(map(_is_complex, numbers)):
        return _complex(name, *numbers)
    if name not in _REAL:
        raise Untraceable(f"it calls np.{name}")
    return _REAL[name](*numbers)


def elementwise(function: Callable[..., Number], *arrays: Any) -> "Traced":
    """`function` of each element of `arrays`, which broadcast together."""
    objects = (np.atleast_1d(np.asarray(array, object)) for array in arrays)
    result: Traced = np.frompyfunc(function, len(arrays), 1)(*objects).view(Traced)
    return result


def is_traced(*arrays: Any) -> bool:
    """Whether any of them holds symbolic values."""
    return any(isinstance(array, np.ndarray) and array.dtype == object for array in arrays)


def traced(numbers: Any) -> "Traced":
    """Nested lists of values, or an array that has lost its class, as a traced array."""
    return np.asarray(numbers, object).view(Traced)


class Traced(np.ndarray[Any, Any]):
    """An array of values.

    NumPy calls these two methods in place of its own functions, which is how code is recorded.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        function = partial(_one, ufunc.__name__)
        if method == "reduce" and options.get("axis") == 0 and not options.get("keepdims"):
            return reduce(partial(elementwise, function), inputs[0])
        if method != "__call__" or options or (out and not is_traced(out[0])):
            raise Untraceable(f"it uses np.{ufunc.__name__} in a way that needs the voxels' values")
        result = elementwise(function, *inputs)
        if out:
            out[0][...] = result
        return out[0] if out else result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where:
            return elementwise(_select, *args)
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        if function is np.iscomplexobj:
            return any(map(_is_complex, self.flat))
        result = super().__array_function__(function, types, args, options)
        return traced(result) if is_traced(result) else result

    def __bool__(self) -> bool:
        raise Untraceable("it branches on the voxels' values")

    @property  # type: ignore[misc]
    def real(self) -> "Traced":  # type: ignore[override]
        return elementwise(lambda number: _parts(number)[0], self)

    @property  # type: ignore[misc]
    def imag(self) -> "Traced":  # type: ignore[override]
        return elementwise(lambda number: _parts(number)[1], self)


def _select(mask: Number, a: Number, b: Number) -> Number:
    if _is_complex(a) or _is_complex(b):
        return Complex(*(plain.select(mask, x, y) for x, y in zip(_parts(a), _parts(b), strict=True)))
    return plain.select(mask, a, b)


def _teach_operators() -> None:
    """np.array([...]) makes a plain array of values, on which NumPy calls each element's own operators and methods."""

    def method(name: str, swapped: bool = False) -> Callable[..., Number]:
        def call(*numbers: Number) -> Number:
            if any(isinstance(number, np.ndarray) for number in numbers):
                return NotImplemented
            return _one(name, *(numbers[::-1] if swapped else numbers))

        return call

    binary = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
    for kind in (Value, Complex):
        for short, name in binary.items():
            setattr(kind, f"__{short}__", method(name))
            setattr(kind, f"__r{short}__", method(name, swapped=True))
        for short, name in {"__neg__": "negative", "__abs__": "absolute"}.items():
            setattr(kind, short, method(name))
        for name in ("exp", "expm1", "log", "sqrt", "sin", "cos", "tan", "tanh", "conjugate"):
            setattr(kind, name, method(name))


_teach_operators()
