"""Every named number in the package has a docstring, which is the place for the reason behind its value."""

import ast
from itertools import pairwise
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "perk_cli"


def is_numeric(node, numbers):
    """Whether it is a number, one of the named `numbers`, or arithmetic or a collection of those."""
    match node:
        case ast.Constant(value):
            return type(value) in (int, float, complex)
        case ast.Name(name):
            return name in numbers
        case ast.Attribute(ast.Name("math" | "np"), "pi" | "e" | "inf"):
            return True
        case ast.UnaryOp(_, operand):
            parts = [operand]
        case ast.BinOp(left, _, right):
            parts = [left, right]
        case ast.Tuple(parts) | ast.List(parts) | ast.Set(parts) | ast.Dict(_, parts):
            pass
        case ast.Call(ast.Attribute(ast.Name("math")), parts):
            pass
        case _:
            return False
    return bool(parts) and all(is_numeric(part, numbers) for part in parts)


def is_docstring(node):
    match node:
        case ast.Expr(ast.Constant(str(text))):
            return bool(text.strip())
    return False


def bare_constants(source):
    """The line and name of each upper-case, module-level number that no docstring follows."""
    numbers, bare = set(), []
    for node, following in pairwise([*ast.parse(source).body, None]):
        if not (isinstance(node, ast.Assign | ast.AnnAssign) and is_numeric(node.value, numbers)):
            continue
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        names = [part.id for target in targets for part in ast.walk(target) if isinstance(part, ast.Name)]
        numbers.update(names)
        if not is_docstring(following):
            bare += [(node.lineno, name) for name in names if name.isupper()]
    return bare


def test_every_numeric_constant_has_a_docstring():
    paths = sorted(PACKAGE.rglob("*.py"))
    assert paths
    bare = [
        f"{path.relative_to(PACKAGE.parent)}:{line}: {name}"
        for path in paths
        for line, name in bare_constants(path.read_text(encoding="utf-8"))
    ]
    assert not bare, "Say under each where its value comes from, or what goes wrong on either side:\n" + "\n".join(bare)


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("LIMIT = 3", ["LIMIT"]),
        ("_LIMIT: float = -1e-6", ["_LIMIT"]),
        ("LIMIT = 1.5 * 2**23  # A comment is not enough.", ["LIMIT"]),
        ("LIMITS = (0.5, math.log(2) - math.pi)", ["LIMITS"]),
        ("LIMITS = {'low': 1, 'high': [2, 3]}", ["LIMITS"]),
        ("LOW, HIGH = 1, 2", ["LOW", "HIGH"]),
        ("LOW = 1\nHIGH = 2\n'The reason.'", ["LOW"]),
        ("LOW = 1\n'The reason.'\nHIGH = 2 * LOW", ["HIGH"]),
        ("LIMIT = 3\n' '", ["LIMIT"]),
    ],
)
def test_a_bare_constant_is_found(source, names):
    assert [name for _, name in bare_constants(source)] == names


@pytest.mark.parametrize(
    "source",
    [
        "LIMIT = 3\n'The reason.'",
        "NAME = 'perk'",
        "IS_ON = True",
        "NONE = ()",
        "LIMIT: int",
        "limit = 3",
        "class Status:\n    FITTED = 0",
    ],
)
def test_anything_else_is_let_pass(source):
    assert bare_constants(source) == []
