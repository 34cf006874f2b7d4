"""A graph as a function in LLVM's assembly language.

That language is like a machine's, with any number of registers that are each set once: `%v7 = fadd <8 x float> %v3,
%v5` adds two vectors of eight lanes. Code stands in labelled blocks, each of which ends in a branch (`br`). Where a
loop comes round, `phi` picks a register's value by the block that it was reached from. LLVM turns this into the CPU's
own
code.
"""

import struct
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from perk_cli.engine.graph import BITS, FLOAT, MASK, Loop, Value

_BINARY = {
    "add": "fadd contract",  # "contract" lets a product and a sum become one instruction
    "subtract": "fsub contract",
    "multiply": "fmul contract",
    "and": "and",
    "or": "or",
    "xor": "xor",
    "subtract bits": "sub",
    "shift left": "shl",
    "shift right": "ashr",
}
_CONVERSIONS = {"to bits": "bitcast", "from bits": "bitcast", "from integer": "sitofp"}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs"}
_ELEMENTS = {FLOAT: "float", MASK: "i1", BITS: "i32"}
_SAME_AS_OPERAND = ("function", "held", "result")


@dataclass(frozen=True)
class Source:
    """The text of `void kernel(i64 voxels, ptr addresses)`, and the tables that its loops read.

    `addresses` holds two integers for each input, each output and each table: where it lies, and the bytes from one
    voxel to the next, which are 0 if all voxels share it. `voxels` is a multiple of `width`.
    """

    text: str
    tables: list[np.ndarray[Any, Any]]
    width: int


def _needed(outputs: list[Any]) -> list[Value]:
    """The values that the outputs are made from, in the order in which they were recorded."""
    found: set[Value] = set()
    waiting = list(outputs)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Value) and value not in found:
            found.add(value)
            waiting += value.detail[0].carried[value] if value.operation == "carried" else value.operands
    return sorted(found, key=lambda value: value.number)


class _Writer:
    """Puts each value's instructions in the body of its innermost loop, or in the outermost one, over the voxels."""

    def __init__(self, width: int, arrays: int) -> None:
        self.width, self.arrays = width, arrays
        self.start: list[str] = []
        self.bodies: dict[Loop | None, list[str]] = defaultdict(list)
        self.carried: dict[Loop, list[Value]] = defaultdict(list)
        self.tables: dict[Loop, int] = {}
        self.vector = self.type_of(FLOAT)

    def type_of(self, kind: str) -> str:
        return f"<{self.width} x {_ELEMENTS[kind]}>"

    def name(self, number: Any, kind: str = FLOAT) -> str:
        """A value's register, or a constant in every lane."""
        while isinstance(number, Value) and number.operation in _SAME_AS_OPERAND:
            number = number.operands[0]
        if isinstance(number, Value):
            return f"%v{number.number}"
        if kind != FLOAT:
            return f"splat ({_ELEMENTS[kind]} {int(number)})"
        with np.errstate(over="ignore"):  # LLVM wants a float32 written as the bits of the equal float64
            return f"splat (float 0x{struct.pack('>d', np.float32(number)).hex()})"

    def typed(self, number: Any, kind: str = FLOAT) -> str:
        kind = number.kind if isinstance(number, Value) else kind
        return f"{self.type_of(kind)} {self.name(number, kind)}"

    def address(self, array: int, name: str) -> list[str]:
        """Instructions that put the place of this vector of voxels in an array into the register `name`."""
        self.start += [
            f"{name}.entry = getelementptr i64, ptr %addresses, i64 {2 * array}",
            f"{name}.base = load ptr, ptr {name}.entry",
            f"{name}.next = getelementptr i64, ptr {name}.entry, i64 1",
            f"{name}.step = load i64, ptr {name}.next",
        ]
        return [
            f"{name}.bytes = mul i64 %voxel, {name}.step",
            f"{name} = getelementptr i8, ptr {name}.base, i64 {name}.bytes",
        ]

    def _input(self, value: Value, own: str) -> list[str]:
        array, is_byte = value.detail
        lines = self.address(array, f"{own}.at")
        if not is_byte:
            return [*lines, f"{own} = load {self.vector}, ptr {own}.at, align 4"]
        lines.append(f"{own}.raw = load <{self.width} x i8>, ptr {own}.at, align 1")
        return [*lines, f"{own} = uitofp <{self.width} x i8> {own}.raw to {self.vector}"]

    def output(self, array: int, number: Any, is_byte: bool) -> list[str]:
        own = f"%out{array}"
        lines = self.address(array, f"{own}.at")
        if not is_byte:
            return [*lines, f"store {self.typed(number)}, ptr {own}.at, align 4"]
        lines.append(f"{own} = fptoui {self.typed(number)} to <{self.width} x i8>")
        return [*lines, f"store <{self.width} x i8> {own}, ptr {own}.at, align 1"]

    def _entry(self, value: Value, own: str) -> list[str]:
        """One number of the loop's row, copied into every lane."""
        loop, column = value.detail
        self.tables.setdefault(loop, self.arrays + len(self.tables))
        return [
            f"{own}.at = getelementptr float, ptr %l{loop.number}.row, i64 {column}",
            f"{own}.one = load float, ptr {own}.at",
            f"{own}.first = insertelement {self.vector} poison, float {own}.one, i32 0",
            f"{own} = shufflevector {self.vector} {own}.first, {self.vector} poison, "
            f"{self.type_of(BITS)} zeroinitializer",
        ]

    def _stored(self, value: Value, own: str) -> list[str]:
        """Registers cannot be picked by number, so these values go to memory."""
        self.start.append(f"{own} = alloca {self.vector}, i32 {len(value.operands)}")
        lines = []
        for index, number in enumerate(value.operands):
            lines.append(f"{own}.{index} = getelementptr {self.vector}, ptr {own}, i64 {index}")
            lines.append(f"store {self.typed(number)}, ptr {own}.{index}")
        return lines

    def _loop(self, value: Value) -> list[str]:
        """Test, run the body, and come round.

        The test is whether rows are left and, if lanes can stop, any is going.
        """
        loop, label = value.detail, f"l{value.detail.number}"
        own = f"%{label}"
        lines = [f"br label {own}.before", f"{label}.before:", f"br label {own}.test", f"{label}.test:"]
        lines.append(f"{own}.turn = phi i64 [0, {own}.before], [{own}.next, {own}.round]")
        for carried in self.carried[loop]:
            first, following = (self.name(number, carried.kind) for number in loop.carried[carried])
            lines.append(
                f"{self.name(carried)} = phi {self.type_of(carried.kind)} [{first}, "
                f"{own}.before], [{following}, {own}.round]"
            )
        test = f"{own}.left"
        lines.append(f"{test} = icmp ult i64 {own}.turn, {len(loop.rows)}")
        if value.operands:
            lines.append(f"{own}.any = call i1 @llvm.vector.reduce.or.v{self.width}i1({self.typed(value.operands[0])})")
            lines.append(f"{own}.going = and i1 {test}, {own}.any")
            test = f"{own}.going"
        lines += [f"br i1 {test}, label {own}.body, label {own}.after", f"{label}.body:"]
        if loop in self.tables:
            self.address(self.tables[loop], f"{own}.table")
            lines.append(
                f"{own}.row = getelementptr [{loop.rows.shape[1]} x float], ptr {own}.table.base, i64 {own}.turn"
            )
        lines += [*self.bodies.pop(loop, []), f"br label {own}.round", f"{label}.round:"]
        return [*lines, f"{own}.next = add i64 {own}.turn, 1", f"br label {own}.test", f"{label}.after:"]

    def instructions(self, value: Value) -> list[str]:
        own, operation, operands = f"%v{value.number}", value.operation, value.operands
        if operation in _BINARY:
            return [
                f"{own} = {_BINARY[operation]} {self.typed(operands[0], value.kind)}, "
                f"{self.name(operands[1], value.kind)}"
            ]
        if operation in _CONVERSIONS:
            return [f"{own} = {_CONVERSIONS[operation]} {self.typed(operands[0])} to {self.type_of(value.kind)}"]
        if operation in _INTRINSICS:
            return [
                f"{own} = call {self.vector} @llvm.{_INTRINSICS[operation]}.v{self.width}f32({self.typed(operands[0])})"
            ]
        match operation:
            case "negative":
                return [f"{own} = fneg {self.typed(operands[0])}"]
            case "reciprocal":
                return [f"{own} = fdiv {self.typed(1.0)}, {self.name(operands[0])}"]
            case "compare":
                relation = "une" if value.detail == "ne" else f"o{value.detail}"
                return [f"{own} = fcmp {relation} {self.typed(operands[0])}, {self.name(operands[1])}"]
            case "select":
                return [f"{own} = select {', '.join(map(self.typed, operands))}"]
            case "chosen":
                return [
                    f"{own}.index = fptosi float {self.name(operands[1])}.one to i64",
                    f"{own}.at = getelementptr {self.vector}, ptr {self.name(operands[0])}, i64 {own}.index",
                    f"{own} = load {self.vector}, ptr {own}.at",
                ]
            case "carried":
                self.carried[value.detail[0]].append(value)
            case "loop":
                return self._loop(value)
            case "input" | "entry" | "stored":
                return {"input": self._input, "entry": self._entry, "stored": self._stored}[operation](value, own)
        return []


def write(inputs: int, outputs: list[Any], bytes_out: list[bool], width: int) -> Source:
    """The function that computes `outputs` for each vector of voxels.

    Those marked in `bytes_out` are stored as bytes.
    """
    writer = _Writer(width, inputs + len(outputs))
    for value in _needed(outputs):
        lines = writer.instructions(value)
        writer.bodies[max(value.loops, key=lambda loop: loop.number, default=None)] += lines
    body = writer.bodies[None]
    for index, (number, is_byte) in enumerate(zip(outputs, bytes_out, strict=True)):
        body += writer.output(inputs + index, number, is_byte)
    lines = [
        *(f"declare {writer.vector} @llvm.{name}.v{width}f32({writer.vector})" for name in _INTRINSICS.values()),
        f"declare i1 @llvm.vector.reduce.or.v{width}i1({writer.type_of(MASK)})",
        "define void @kernel(i64 %voxels, ptr %addresses) nounwind {",
        *("start:", *writer.start, "br label %vector"),
        *("vector:", "%voxel = phi i64 [0, %start], [%next, %round]", *body, "br label %round"),
        *("round:", f"%next = add i64 %voxel, {width}", "%more = icmp ult i64 %next, %voxels"),
        *("br i1 %more, label %vector, label %end", "end:", "ret void", "}"),
    ]
    return Source("\n".join(lines), [loop.rows for loop in writer.tables], width)
