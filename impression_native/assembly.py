"""Writing a function in LLVM's assembly language.

An instruction without side effects is written once, in the outermost loop that has its operands.
So the caller states what it needs where it needs it, and LLVM has nothing left to optimise.
"""

import itertools
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

_INSTRUCTIONS = {
    "+": ("fadd", "add"),
    "-": ("fsub", "sub"),
    "*": ("fmul", "mul"),
    "/": ("fdiv", "sdiv"),
    "<": ("fcmp olt", "icmp slt"),
    "<=": ("fcmp ole", "icmp sle"),
    "==": ("fcmp oeq", "icmp eq"),
    "!=": ("fcmp une", "icmp ne"),
}


class Type(NamedTuple):
    element: str
    lanes: int = 0
    """0 for a plain number."""

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    @property
    def is_integer(self) -> bool:
        return self.element[0] == "i"

    def of(self, element: str) -> "Type":
        return Type(element, self.lanes)


FLOAT, INDEX, POINTER = Type("float"), Type("i64"), Type("ptr")


def _operator(symbol: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        a, b = (self.like(other), self) if reflected else (self, self.like(other))
        return a.binary(_INSTRUCTIONS.get(symbol, (symbol, symbol))[a.type.is_integer], b)

    return method


@dataclass(frozen=True, slots=True, eq=False)
class Value:
    """A register or a constant. Python's operators work on it, also with numbers."""

    code: "Assembly"
    type: Type
    name: str
    depth: int = 0
    """How many loops it stands in."""

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Value | float") -> "Value":
        return other if isinstance(other, Value) else self.code.constant(self.type, other)

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __lt__, __gt__ = _operator("<"), _operator("<", reflected=True)
    __le__, __ge__ = _operator("<="), _operator("<=", reflected=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    equals, differs = _operator("=="), _operator("!=")

    def binary(self, instruction: str, other: "Value | float") -> "Value":
        """One of LLVM's instructions on two values of one type, such as `srem`."""
        other = self.like(other)
        kind = self.type.of("i1") if "cmp" in instruction else self.type
        return self.code.pure(kind, f"{instruction} {self}, {other.name}", self, other)

    def __neg__(self) -> "Value":
        if self.type.is_integer:
            return 0 - self
        return self.code.pure(self.type, f"fneg {self}", self)

    def muladd(self, factor: "Value | float", term: "Value | float") -> "Value":
        """self * factor + term, rounded once where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def intrinsic(self, name: str, *others: "Value | float") -> "Value":
        """One of LLVM's functions of values of this type, such as `sqrt`."""
        suffix = {"float": "f32", "double": "f64"}.get(self.type.element, self.type.element)
        suffix = f"v{self.type.lanes}{suffix}" if self.type.lanes else suffix
        return self.code.function(f"llvm.{name}.{suffix}", self.type, self, *map(self.like, others))

    def choose(self, then: "Value | float", otherwise: "Value | float") -> "Value":
        """Lane by lane, where this is a comparison. Two numbers are taken for floats."""
        given = [value.type for value in (then, otherwise) if isinstance(value, Value)]
        kind = given[0] if given else self.type.of("float")
        a, b = (
            v if isinstance(v, Value) else self.code.constant(kind, v) for v in (then, otherwise)
        )
        return self.code.pure(kind, f"select {self}, {a}, {b}", self, a, b)

    def convert(self, instruction: str, to: Type | str) -> "Value":
        kind = self.type.of(to) if isinstance(to, str) else to
        return self.code.pure(kind, f"{instruction} {self} to {kind}", self)

    def shuffle(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """These lanes of this vector and `other`, end to end."""
        other = other or self
        order = self.code.constant(Type("i32", len(lanes)), lanes)
        kind = Type(self.type.element, len(lanes))
        return self.code.pure(kind, f"shufflevector {self}, {other}, {order}", self, other)

    def lane(self, number: int) -> "Value":
        """One lane of a vector. A plain number is the same in all."""
        if not self.type.lanes:
            return self
        return self.code.pure(Type(self.type.element), f"extractelement {self}, i32 {number}", self)

    def spread(self, lanes: int) -> "Value":
        """A plain number, in every lane."""
        return self.code.vector([self], 1).shuffle([0] * lanes) if lanes else self

    def at(self, offset: "Value | int", element: str = "float") -> "Value":
        """A pointer, this many elements on."""
        text = f"getelementptr {element}, {self}, "
        if isinstance(offset, Value):
            return self.code.pure(POINTER, text + str(offset), self, offset)
        return self.code.pure(POINTER, f"{text}i64 {offset}", self) if offset else self

    def load(self, kind: Type, *, steady: bool = False) -> "Value":
        """A `steady` value does not change in the open loops, so it may be read ahead of them."""
        text = f"load {kind}, {self}, align 1"
        return self.code.pure(kind, text, self) if steady else self.code.effect(text, kind)

    def store(self, value: "Value") -> None:
        self.code.effect(f"store {value}, {self}, align 1")


@dataclass
class _Scope:
    lines: list[str] = field(default_factory=list)
    known: dict[str, Value] = field(default_factory=dict)
    floor: int = 0
    """The depth of the innermost branch. No instruction is moved out of that."""


class Assembly:
    """The function `run`, which returns nothing."""

    def __init__(self, **arguments: Type) -> None:
        self.arguments = [Value(self, kind, f"%{name}") for name, kind in arguments.items()]
        self.declarations: dict[str, None] = {}
        """Lines of the module outside `run`, in order."""
        self._scopes, self._numbers = [_Scope()], itertools.count()

    def __str__(self) -> str:
        head = f"define void @run({', '.join(map(str, self.arguments))}) nounwind {{"
        return "\n".join([*self.declarations, head, *self._scopes[0].lines, "ret void", "}", ""])

    def constant(self, kind: Type, value: float | Sequence[float]) -> Value:
        if not isinstance(value, int | float) and isinstance(value, Sequence):
            items = ", ".join(f"{kind.element} {_literal(kind, item)}" for item in value)
            return Value(self, kind, f"<{items}>")
        text = _literal(kind, value)
        return Value(self, kind, f"splat ({kind.element} {text})" if kind.lanes else text)

    def vector(self, numbers: Sequence[Value], lanes: int) -> Value:
        """These numbers, then zeros. With no lanes, it is the first number itself."""
        if not lanes:
            return numbers[0]
        vector = self.constant(Type(numbers[0].type.element, lanes), 0)
        for lane, number in enumerate(numbers):
            text = f"insertelement {vector}, {number}, i32 {lane}"
            vector = self.pure(vector.type, text, vector, number)
        return vector

    def pure(self, kind: Type, text: str, *operands: Value) -> Value:
        depth = max((operand.depth for operand in operands), default=0)
        if known := self._scopes[depth].known.get(text):
            return known
        scope = self._scopes[depth := max(depth, self._scopes[-1].floor)]
        if text not in scope.known:
            scope.known[text] = value = Value(self, kind, f"%v{next(self._numbers)}", depth)
            scope.lines.append(f"  {value.name} = {text}")
        return scope.known[text]

    def effect(self, text: str, kind: Type | None = None) -> Value:
        """An instruction that stays where it is written."""
        value = self._fresh(kind or INDEX)
        self._scopes[-1].lines.append(f"  {value.name} = {text}" if kind else f"  {text}")
        return value

    def function(self, name: str, kind: Type, *arguments: Value) -> Value:
        """Call one that has no side effects."""
        return self.pure(kind, self._call(name, kind, arguments), *arguments)

    def call(self, target: str | Value, *arguments: Value) -> None:
        """Call a named function, or one at an address, for its side effects."""
        self.effect(self._call(target, "void", arguments))

    def _call(self, target: str | Value, kind: Type | str, arguments: Sequence[Value]) -> str:
        if isinstance(target, str):
            types = ", ".join(str(argument.type) for argument in arguments)
            self.declarations[f"declare {kind} @{target}({types})"] = None
        name = f"@{target}" if isinstance(target, str) else target.name
        return f"call {kind} {name}({', '.join(map(str, arguments))})"

    def comment(self, text: str) -> None:
        self._scopes[-1].lines.append(f"  ; {' '.join(text.split())}")

    def forget(self) -> None:
        """Compute and read anew from here on, so that no register has to be kept."""
        for scope in self._scopes:
            scope.known.clear()

    def loop(
        self,
        count: Value | int,
        body: Callable[..., Sequence[Value] | None],
        carried: Sequence[Value] = (),
        start: Value | int = 0,
    ) -> list[Value]:
        """`carried = body(i, *carried)` for i in `range(start, count)`. Returns the last result."""
        count = count if isinstance(count, Value) else self.constant(INDEX, count)
        start = count.like(start)
        self._scopes.append(scope := _Scope(floor=self._scopes[-1].floor))
        i, *inside = (self._fresh(value.type) for value in (count, *carried))
        after, following = body(i, *inside) or (), i + 1
        more = following < count
        self._scopes.pop()
        runs, results = count > start, [self._fresh(value.type) for value in carried]
        name = f"loop{next(self._numbers)}"

        def joined(value: Value, first: Value, later: Value) -> str:
            sources = f"[{first.name}, %{name}.before], [{later.name}, %{name}.next]"
            return f"  {value.name} = phi {value.type} {sources}"

        self._scopes[-1].lines += [
            f"  br label %{name}.before\n{name}.before:",
            f"  br {runs}, label %{name}, label %{name}.after\n{name}:",
            *map(joined, (i, *inside), (start, *carried), (following, *after)),
            *scope.lines,
            f"  br label %{name}.next\n{name}.next:",
            f"  br {more}, label %{name}, label %{name}.after\n{name}.after:",
            *map(joined, results, carried, after),
        ]
        return results

    def when(self, condition: Value, body: Callable[[], object]) -> None:
        """Run `body` only if the condition holds."""

        def then() -> list[Value]:
            body()
            return []

        self.branch(condition, then, list)

    def branch(
        self,
        condition: Value,
        then: Callable[[], Sequence[Value]],
        otherwise: Callable[[], Sequence[Value]],
    ) -> list[Value]:
        """Run one of two bodies, and return its results."""
        name = f"branch{next(self._numbers)}"
        lines, results = [f"  br {condition}, label %{name}.then, label %{name}.else"], []
        for label, body in (f"{name}.then", then), (f"{name}.else", otherwise):
            self._scopes.append(scope := _Scope(floor=len(self._scopes)))
            results.append(body())
            self._scopes.pop()
            lines += [f"{label}:", *scope.lines, f"  br label %{label}.end\n{label}.end:"]
            lines.append(f"  br label %{name}.after")
        lines.append(f"{name}.after:")
        joined = [self._fresh(value.type) for value in results[0]]
        for value, one, other in zip(joined, *results, strict=True):
            sources = f"[{one.name}, %{name}.then.end], [{other.name}, %{name}.else.end]"
            lines.append(f"  {value.name} = phi {value.type} {sources}")
        self._scopes[-1].lines += lines
        return joined

    def leave(self) -> None:
        """Return from the function here."""
        self._scopes[-1].lines.append(f"  ret void\nunreached{next(self._numbers)}:")

    def _fresh(self, kind: Type) -> Value:
        return Value(self, kind, f"%v{next(self._numbers)}", len(self._scopes) - 1)


def _literal(kind: Type, number: float) -> str:
    if kind.element == "i1":
        return "true" if number else "false"
    if kind.is_integer:
        half = 2 ** (int(kind.element[1:]) - 1)
        return str((int(number) + half) % (2 * half) - half)
    if kind.element == "float":
        with np.errstate(over="ignore"):
            number = float(np.float32(number))
    # LLVM takes a float in decimal only if that is exact.
    return f"{number:.1f}" if abs(number) < 1e6 and number * 2 % 1 == 0 else _hexadecimal(number)


def _hexadecimal(number: float) -> str:
    return f"0x{struct.pack('>d', number).hex().upper()}"
