"""The process of one run of a Python function."""

import importlib.util
import inspect
import pickle
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .series import SERIES, Forcing, Series

_EXTRAS = ("seed", "forcing", "times")


def main() -> None:
    # From the runner's pipe, never from a file.
    order = pickle.load(sys.stdin.buffer)
    sys.path[:0] = order["path"]
    source = order["function"]
    function = pickle.loads(source) if isinstance(source, bytes) else _import(*source)
    values, forcing = order["values"], order["forcing"]
    times = order["times"] if forcing is None else forcing.edges[1:]
    keywords = _keywords(function, list(values))
    extras = _extras(function, keywords or [], order["seed"], forcing, times)
    if keywords:
        result = function(**dict(zip(keywords, values.values(), strict=True)), **extras)
    else:
        _require_one_argument(function, list(values), extras)
        has_text = any(isinstance(value, str) for value in values.values())
        result = function(np.array(list(values.values()), object if has_text else float), **extras)
    _as_series(result, times, order["output_names"]).save(Path(SERIES))


def _arguments(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # a compiled function has no signature
        return {}


def _keywords(function: Callable[..., Any], names: list[str]) -> list[str] | None:
    """The function's arguments for `names`, if it has one for each."""
    arguments = _arguments(function)
    kinds = [each.kind for name, each in arguments.items() if name not in _EXTRAS]
    if kinds == [inspect.Parameter.VAR_KEYWORD] or set(names) <= set(arguments):
        return names
    spellings = {name.casefold(): name for name in arguments}
    keys = [name.casefold().replace(" ", "_") for name in names]
    return [spellings[key] for key in keys] if len(spellings.keys() & keys) == len(keys) else None


def _extras(
    function: Callable[..., Any],
    taken: list[str],
    seed: int | None,
    forcing: Forcing | None,
    times: Any,
) -> dict[str, Any]:
    """What the function asks for beside its parameters."""
    free = {name: each for name, each in _arguments(function).items() if name not in taken}
    if not taken:
        free = dict(list(free.items())[1:])  # the first is the array of parameters
    extras: dict[str, Any] = {}
    if "seed" in free and seed is not None:
        extras["seed"] = seed
    if forcing is not None:
        if "forcing" not in free:
            sys.exit("This run has a forcing, but the function has no argument `forcing`. Add it.")
        extras["forcing"] = forcing.values
    if "times" in free and (forcing or free["times"].default is inspect.Parameter.empty):
        extras["times"] = None if times is None else np.array(times)
    return extras


def _require_one_argument(
    function: Callable[..., Any], names: list[str], extras: dict[str, Any]
) -> None:
    try:
        inspect.signature(function).bind(None, **extras)
    except TypeError:
        sys.exit(
            f"The function takes {inspect.signature(function)}, but the parameters are called "
            f"{', '.join(names)}. Use the same names, or take one array."
        )
    except ValueError:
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
