"""The names that a function's code mentions."""

import dis
import re
from collections.abc import Iterable
from functools import cache
from types import CodeType, FunctionType
from typing import NamedTuple

_UNNAMED = """_parameters _buffers _modules _forward_hooks _forward_pre_hooks forward backward
setup_context __wrapped__ default_factory _value_ _member_map_"""
"""What PyTorch and Python reach without the code naming it."""
_BY_NAME = {"getattr", "hasattr", "setattr"}
BY_COMPUTED_NAME = {*_BY_NAME, "vars", "__dict__", "asdict", "astuple", "attrgetter"}
BY_COMPUTED_NAME |= {"__match_args__", "__getattribute__"}
"""Code that mentions one of these can reach any attribute."""
_LITERAL_CALL = re.compile(r"LOAD_(FAST|DEREF)\w* (LOAD_ATTR )*LOAD_CONST (LOAD_\w+ )?(PRE)?CALL ")
"""The instructions that follow `getattr` in `getattr(self.options, "gain", 1)`.

Where they do not match, the name counts as computed, so that more is watched and never less.
"""


class Mention(NamedTuple):
    instruction: str
    name: str
    line: int


@cache
def mentions(code: CodeType) -> list[Mention]:
    """The attributes, globals, imports and closures that it and its inner functions name."""
    instructions, found = list(dis.get_instructions(code)), []
    for k, instruction in enumerate(instructions):
        operation, name = instruction.opname, instruction.argval
        line = (instruction.positions and instruction.positions.lineno) or code.co_firstlineno
        if isinstance(name, CodeType):
            found += mentions(name)
        elif instruction.opcode in dis.hasname or operation.endswith("_DEREF"):
            rest = instructions[k + 1 : k + 10] if name in _BY_NAME else []
            if _LITERAL_CALL.match("".join(f"{later.opname} " for later in rest)):
                operation = "STORE_ATTR" if name == "setattr" else "LOAD_ATTR"
                name = str(next(later.argval for later in rest if later.opname == "LOAD_CONST"))
            found.append(Mention(operation, name, line))
        elif operation == "MATCH_CLASS":  # As in `case Options(gain=gain)`.
            found.append(Mention("LOAD_ATTR", "__match_args__", line))
    return found


@cache
def imports(code: CodeType) -> list[tuple[str, tuple[str, ...], int]]:
    """Each import in it and its inner functions: the module, its members and its leading dots."""
    instructions = [i for i in dis.get_instructions(code) if i.opname != "EXTENDED_ARG"]
    found = []
    for k, instruction in enumerate(instructions):
        if isinstance(instruction.argval, CodeType):
            found += imports(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            level, members = (earlier.argval for earlier in instructions[k - 2 : k])
            found.append((instruction.argval, members or (), level))
    return found


@cache
def assigned_by(cls: type) -> frozenset[str]:
    """The attributes that the methods of one class set."""
    codes = (value.__code__ for value in vars(cls).values() if isinstance(value, FunctionType))
    found = (m for code in codes for m in mentions(code) if m.instruction == "STORE_ATTR")
    return frozenset(mention.name for mention in found)


class Names:
    """The names that the code which has been read so far mentions."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = {*names, *_UNNAMED.split()}
        self.assigned: set[str] = set()
        self.lines: dict[str, str] = {}
        """Where each is first assigned to, or else first mentioned."""

    def __len__(self) -> int:
        return len(self.all) + len(self.assigned) + len(self.lines)

    def add(self, code: CodeType) -> None:
        for instruction, name, line in mentions(code):
            is_assigned = instruction.startswith("STORE_") and name not in self.assigned
            if is_assigned or name not in self.lines:
                self.lines[name] = f"{code.co_filename}, line {line}"
            self.all.add(name)
            self.assigned.update([name] if is_assigned else [])

    def line_of(self, path: str) -> str:
        """The line for the last name in a path such as `self.options.gains[0]`."""
        return self.lines.get(path.partition("[")[0].rpartition(".")[2].rstrip("'"), "")
