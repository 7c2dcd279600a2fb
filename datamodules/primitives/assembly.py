"""Writing a function in LLVM's assembly language.

An instruction without side effects is written once, in the outermost loop that has its operands.
So the caller states what it needs where it needs it, and LLVM has nothing left to optimise.
"""

import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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

    def of(self, element: str) -> "Type":
        return Type(element, self.lanes)


FLOAT, INDEX, POINTER = Type("float"), Type("i64"), Type("ptr")


def _operator(symbol: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        a, b = (self.like(other), self) if reflected else (self, self.like(other))
        name = _INSTRUCTIONS.get(symbol, (symbol, symbol))[a.type.element[0] == "i"]
        kind = a.type.of("i1") if "cmp" in name else a.type
        return self.code.pure(kind, f"{name} {a}, {b.name}", a, b)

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

    def __neg__(self) -> "Value":
        return self.code.pure(self.type, f"fneg {self}", self)

    def muladd(self, factor: "Value | float", term: "Value | float") -> "Value":
        """self * factor + term, rounded once where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def intrinsic(self, name: str, *others: "Value | float") -> "Value":
        """One of LLVM's functions of floats, such as `sqrt`."""
        suffix = f"v{self.type.lanes}f32" if self.type.lanes else "f32"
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
        return self.code.pure(Type(self.type.element), f"extractelement {self}, i32 {number}", self)

    def spread(self, lanes: int) -> "Value":
        """A plain number, in every lane."""
        return self.code.vector([self], 1).shuffle([0] * lanes)

    def at(self, offset: "Value | int", element: str = "float") -> "Value":
        """A pointer, this many elements on."""
        offset = offset if isinstance(offset, Value) else self.code.constant(INDEX, offset)
        if offset.name == "0":
            return self
        return self.code.pure(POINTER, f"getelementptr {element}, {self}, {offset}", self, offset)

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
        if isinstance(value, Sequence):
            items = ", ".join(f"{kind.element} {_literal(kind, item)}" for item in value)
            return Value(self, kind, f"<{items}>")
        text = _literal(kind, value)
        return Value(self, kind, f"splat ({kind.element} {text})" if kind.lanes else text)

    def vector(self, numbers: Sequence[Value], lanes: int) -> Value:
        """These numbers, then zeros."""
        vector = self.constant(Type(numbers[0].type.element, lanes), 0)
        for lane, number in enumerate(numbers):
            text = f"insertelement {vector}, {number}, i32 {lane}"
            vector = self.pure(vector.type, text, vector, number)
        return vector

    def pure(self, kind: Type, text: str, *operands: Value) -> Value:
        depth = max((operand.depth for operand in operands), default=0)
        scope = self._scopes[depth]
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
        self._scopes[-1].known.clear()

    def loop(
        self,
        count: Value | int,
        body: Callable[..., Sequence[Value] | None],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """`carried = body(i, *carried)` for each i below `count`. Returns the last `carried`."""
        count = count if isinstance(count, Value) else self.constant(INDEX, count)
        self._scopes.append(scope := _Scope())
        i, *inside = (self._fresh(value.type) for value in (count, *carried))
        after, following = body(i, *inside) or (), i + 1
        more = following < count
        self._scopes.pop()
        runs, results = count > 0, [self._fresh(value.type) for value in carried]
        name = f"loop{next(self._numbers)}"

        def joined(value: Value, first: Value, later: Value) -> str:
            sources = f"[{first.name}, %{name}.before], [{later.name}, %{name}.next]"
            return f"  {value.name} = phi {value.type} {sources}"

        self._scopes[-1].lines += [
            f"  br label %{name}.before\n{name}.before:",
            f"  br {runs}, label %{name}, label %{name}.after\n{name}:",
            *map(joined, (i, *inside), (i.like(0), *carried), (following, *after)),
            *scope.lines,
            f"  br label %{name}.next\n{name}.next:",
            f"  br {more}, label %{name}, label %{name}.after\n{name}.after:",
            *map(joined, results, carried, after),
        ]
        return results

    def when(self, condition: Value, body: Callable[[], object]) -> None:
        """Run the side effects of `body` only if the condition holds."""
        self._scopes.append(scope := _Scope())
        body()
        self._scopes.pop()
        name = f"when{next(self._numbers)}"
        self._scopes[-1].lines += [
            f"  br {condition}, label %{name}, label %{name}.after\n{name}:",
            *scope.lines,
            f"  br label %{name}.after\n{name}.after:",
        ]

    @contextmanager
    def unless(self, flag: Value) -> Iterator[None]:
        """Skip all that is written meanwhile, even what `when` would move ahead of its test."""
        name, lines = f"unless{next(self._numbers)}", self._scopes[0].lines
        lines.append(f"  br {flag.differs(0)}, label %{name}.after, label %{name}\n{name}:")
        yield
        lines.append(f"  br label %{name}.after\n{name}.after:")
        self.forget()

    def _fresh(self, kind: Type) -> Value:
        return Value(self, kind, f"%v{next(self._numbers)}", len(self._scopes) - 1)


def _literal(kind: Type, number: float) -> str:
    if kind.element[0] == "i":
        half = 2 ** (int(kind.element[1:]) - 1)
        return str((int(number) + half) % (2 * half) - half)
    if kind.element == "float":
        with np.errstate(over="ignore"):
            number = float(np.float32(number))
    # LLVM takes a float in decimal only if that is exact.
    return f"{number:.1f}" if abs(number) < 1e6 and number * 2 % 1 == 0 else _hexadecimal(number)


def _hexadecimal(number: float) -> str:
    return f"0x{struct.pack('>d', number).hex().upper()}"
