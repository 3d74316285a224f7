"""The process of one run of a Python function."""

import importlib.util
import inspect
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .series import SERIES, Series


def main() -> None:
    # From the runner's pipe, never from a file.
    order = pickle.load(sys.stdin.buffer)
    sys.path[:0] = order["path"]
    source = order["function"]
    function = pickle.loads(source) if isinstance(source, bytes) else _import(*source)
    values = order["values"]
    if keywords := _keywords(function, list(values)):
        result = function(**dict(zip(keywords, values.values(), strict=True)))
    else:
        _require_one_argument(function, list(values))
        result = function(np.array(list(values.values())))
    _as_series(result, order["times"], order["output_names"]).save(Path(SERIES))


def _keywords(function: Callable[..., Any], names: list[str]) -> list[str] | None:
    """The function's arguments for `names`, if it has one for each."""
    try:
        arguments = inspect.signature(function).parameters
    except ValueError:
        return None
    kinds = [argument.kind for argument in arguments.values()]
    if kinds == [inspect.Parameter.VAR_KEYWORD] or set(names) <= set(arguments):
        return names
    spellings = {name.casefold(): name for name in arguments}
    keys = [name.casefold().replace(" ", "_") for name in names]
    return [spellings[key] for key in keys] if len(spellings.keys() & keys) == len(keys) else None


def _require_one_argument(function: Callable[..., Any], names: list[str]) -> None:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        sys.exit(
            f"The function takes {inspect.signature(function)}, but the parameters are called "
            f"{', '.join(names)}. Use the same names, or take one array."
        )
    except ValueError:  # a compiled function has no signature
        return


def _import(script: str, name: str) -> Callable[..., Any]:
    sys.path.insert(0, str(Path(script).parent))
    spec = importlib.util.spec_from_file_location(Path(script).stem, script)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(spec.name, module)
    # Compiled anew: cached bytecode misses an edit made within the same second.
    exec(compile(Path(script).read_bytes(), script, "exec"), module.__dict__)
    if not callable(getattr(module, name, None)):
        sys.exit(f"{script} defines no function {name!r}. Mend `function` in the job file.")
    return getattr(module, name)


def _as_series(result: Any, times: Any, names: tuple[str, ...] | None) -> Series:
    if result is None:
        sys.exit("The function returned None. Return the outputs.")
    if hasattr(result, "iloc"):
        names = names or tuple(map(str, getattr(result, "columns", ())))
        if times is None or type(result.index).__name__ != "RangeIndex":
            times = result.index
    elif isinstance(result, tuple) and len(result) == 2:
        times, result = result
    if times is None:
        sys.exit("The outputs have no times. Give `times`, or return (times, outputs).")
    if np.asarray(times).dtype.kind not in "iuf" or np.iscomplexobj(result):
        sys.exit("The function must return real numbers, as times and as outputs.")
    times = np.asarray(times, dtype=float)
    values = np.ma.filled(np.ma.asarray(result, dtype=float), np.nan)
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
        sys.exit(
            f"The function returned shape {values.shape} for {times.size} times. "
            f"Return ({times.size},) or ({times.size}, outputs)."
        )
    values = values[:, None] if values.ndim == 1 else values
    names = names or tuple(f"output{index + 1}" for index in range(values.shape[1]))
    if len(names) != values.shape[1]:
        sys.exit(f"The function returned {values.shape[1]} outputs for the names {names}.")
    return Series(times, values, names)
