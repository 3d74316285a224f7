"""A text that changes when a Python function's results may, and is the same in a new process."""

import argparse
import array
import ast
import dis
import functools
import inspect
import numbers
import os
import re
import site
import sys
import sysconfig
import textwrap
from collections import deque
from collections.abc import Iterator, Mapping
from datetime import date, time, timedelta
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .job import digest

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[2]) + os.sep,
)
_DEEPEST = 30
# Installed types whose instances are plain data.
_DATA = ("argparse", "array", "collections", "datetime", "pandas", "re", "types")
# A script's functions go to the runs as they are in memory, however the script is edited meanwhile.
_TEXTS: dict[int, tuple[CodeType, str | None]] = {}


def describe(value: Any, version: int = 2) -> str:
    """Follows the code, constants and data that `value` uses, but not into installed libraries.

    `version` is that of the campaign's format: the first overlooked some data.
    """
    return _Describer(version > 1)(value)


class _Describer:
    def __init__(self, is_thorough: bool) -> None:
        self.is_thorough = is_thorough
        self.trail: list[int] = []

    def __call__(self, value: Any) -> str:
        if value is None or isinstance(value, numbers.Number | str | bytes | range | os.PathLike):
            return str(value)
        if id(value) in self.trail or len(self.trail) > _DEEPEST:
            return "..."
        self.trail.append(id(value))
        text = digest(self._compound(value) + (self._further(value) if self.is_thorough else ""))
        self.trail.pop()
        return text

    def _compound(self, value: Any) -> str:
        if isinstance(value, list | tuple):
            return " ".join(map(self, value))
        if isinstance(value, set | frozenset):
            return " ".join(sorted(map(self, value)))
        if isinstance(value, Mapping) and value is not os.environ:
            return self({(self(key), self(item)) for key, item in value.items()})
        if isinstance(value, ModuleType):
            return value.__name__ if _installed(value.__name__) else _source(value) or ""
        if isinstance(value, functools.partial):
            return self([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self([value.__func__, value.__self__])
        if isinstance(value, CodeType):
            return self([value.co_code, value.co_names, value.co_consts])
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            if _installed(value.__module__):
                return value.__qualname__
            members = {k: v for k, v in vars(value).items() if k[0] != "_" or callable(v)}
            return self([value.__bases__, members])
        if hasattr(value, "__array__"):
            return self._array(value)
        if callable(value) and hasattr(value, "__wrapped__"):  # jit, caches
            return self(value.__wrapped__)
        state = getattr(value, "__dict__", {})
        if _installed(type(value).__module__) and not callable(value):
            state = {}  # loggers, locks and the like differ from process to process
        return self([type(value), state, getattr(value, "__name__", None)])

    def _further(self, value: Any) -> str:
        """Data that is neither an item, an array's content nor in a `__dict__` of the user's."""
        kind = type(value)
        if isinstance(value, type):
            members = {} if _installed(value.__module__) else vars(value)
            return self({k: v for k, v in members.items() if re.match("_(?!_|abc_)", k)})
        if not _installed(kind.__module__):
            slots = inspect.getmembers_static(kind, inspect.ismemberdescriptor)
            return self([getattr(value, name, None) for name, _ in slots if name[:2] != "__"])
        if kind.__module__.partition(".")[0] not in _DATA or callable(value):
            return ""
        if hasattr(value, "iloc"):
            return self([axis.astype(str).tolist() for axis in value.axes])
        if isinstance(value, SimpleNamespace | argparse.Namespace):
            return self(vars(value))
        if isinstance(value, deque | array.array):
            return self(list(value))
        return str(value) if isinstance(value, date | time | timedelta | re.Pattern) else ""

    def _array(self, value: Any) -> str:
        try:
            whole = np.asarray(value)
        except TypeError:  # JAX's random keys
            return repr(value)
        content = self(whole.tolist()) if whole.dtype.hasobject else digest(whole.tobytes())
        return f"{whole.shape} {whole.dtype} {content}"

    def _function(self, function: FunctionType) -> str:
        code = function.__code__
        cells = []
        for cell in function.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                continue
        if code.co_filename.startswith(_LIBRARIES):
            return self([function.__qualname__, cells])
        used = {name: function.__globals__.get(name) for name in _names(code)}
        used = {name: value for name, value in used.items() if value is not None}
        # Bytecode differs between Python versions, but a lambda's source is its whole line.
        text = None if code.co_name == "<lambda>" else _source(code)
        if function.__module__ == "__main__":
            text = _TEXTS.setdefault(id(code), (code, text))[1]
        return self([text or code, function.__defaults__, function.__kwdefaults__, cells, used])


def _installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and (file is None or file.startswith(_LIBRARIES))


def _source(value: Any) -> str | None:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(value))))
    except (OSError, TypeError, SyntaxError):
        return None


def _names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
