"""From LLVM's assembly language to a function that Python can call, through a cache on disk."""

import ctypes
import hashlib
import itertools
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from threading import get_ident

import llvmlite.binding as llvm

from impression_native.folders import cache_folder

_DIGEST_BYTES = 32
_NUMBERS = itertools.count()


class Native:
    """The function `run` of a module. Its arguments are whole numbers and addresses.

    A call releases the interpreter lock. The code lives as long as this object.
    """

    def __init__(self, machine_code: bytes) -> None:
        library = llvm.JITLibraryBuilder().add_object_img(machine_code).add_current_process()
        self._library = library.export_symbol("run").link(_linker(), f"code{next(_NUMBERS)}")
        self.address: int = self._library["run"]

    def __call__(self, *arguments: int) -> None:
        self.function(len(arguments))(*arguments)

    def function(self, arguments: int) -> Callable[..., None]:
        """For calls in quick succession. Keep this object while it is in use."""
        function: Callable[..., None] = _signature(arguments)(self.address)
        return function


@lru_cache(maxsize=512)
def compile_native(text: str) -> Native:
    key = repr((text, _host(), llvm.llvm_version_info)).encode()
    # Files are named by three digits of the digest, so there are never more than 4,096.
    path = Path("compiled", hashlib.sha256(key).hexdigest()[:3])
    with suppress(OSError, RuntimeError):  # The second, where there is no home folder.
        content = (cache_folder() / path).read_bytes()
        if content[:_DIGEST_BYTES] == _seal(key, content[_DIGEST_BYTES:]):
            return Native(content[_DIGEST_BYTES:])
    machine_code = assemble(text)
    with suppress(OSError, RuntimeError):  # Without a cache, every run compiles.
        _write(cache_folder() / path, _seal(key, machine_code) + machine_code)
    return Native(machine_code)


@cache
def jit_failure() -> str | None:
    """Why native code cannot run here, as where a policy forbids executable memory, or None."""
    try:
        Native(assemble("define void @run() {\nret void\n}"))()
    except (OSError, RuntimeError) as error:
        return str(error).partition("\n")[0] or type(error).__name__
    return None


def assemble(text: str, triple: str | None = None) -> bytes:
    """An object file for this processor, or for any of the kind that `triple` names."""
    module, machine = llvm.parse_assembly(text, llvm.create_context()), _machine(triple)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    machine_code: bytes = machine.emit_object(module)
    return machine_code


def vector_lanes() -> int:
    """How many floats to work on at once."""
    return 16 if "+avx512f" in _host()[2] else 8


def is_x86() -> bool:
    return _host()[0].startswith("x86_64")


@cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # Some systems do not tell.
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine(triple: str | None = None) -> llvm.TargetMachine:
    if triple:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    triple, processor, features = (triple, "", "") if triple else _host()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(processor, features, 2, "pic", "small", jit=True)


@cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(_machine(), use_jit_link=sys.platform != "win32")


@cache
def _signature(arguments: int) -> type:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)


def _seal(key: bytes, machine_code: bytes) -> bytes:
    """Tells a whole file for this very text and processor from any other."""
    return hashlib.sha256(key + machine_code).digest()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.{get_ident()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
