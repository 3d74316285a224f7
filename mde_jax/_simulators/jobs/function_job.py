"""A Python function, given as an object or named in a job file."""

import ast
import inspect
import json
import os
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from ..._base import Settings
from ..processes import python_command
from .describe import describe
from .job import TIME_UNITS, Inputs, Job, Labels, Launch, Source, digest

KEYS = ("parameters", "outputs", "time_unit")


@dataclass(frozen=True, kw_only=True)
class FunctionJob(Job):
    function: bytes | tuple[str, str]  # pickled, or a script and a name in it
    times: list[float] | None
    import_path: tuple[str, ...] = ()
    float64: bool = False

    def write_inputs(self, work: Path, inputs: Inputs) -> Launch:
        order = {
            "function": self.function,
            "path": self.import_path,
            "values": dict(inputs.values),
            "seed": inputs.seed,
            "forcing": inputs.forcing,
            "times": self.times,
            "output_names": self.output_names,
        }
        environment = {"JAX_ENABLE_X64": "1"} if self.float64 else {}
        return Launch(python_command("jobs.function_child"), pickle.dumps(order), environment)


def function_job(
    function: Callable[..., Any], times: list[float] | None, output_names: tuple[str, ...] | None
) -> FunctionJob:
    try:
        pickled = cloudpickle.dumps(function)
    except Exception as error:
        raise ValueError(
            f"The simulator cannot be sent to another process ({error}). "
            "Open files and connections inside the function."
        ) from None
    # Each run imports the function's module anew, and would follow an edit.
    module = inspect.getmodule(function)
    file = getattr(module, "__file__", None)
    imported = module and module.__name__ != "__main__" and file and os.path.isfile(file)
    return FunctionJob(
        meaning={"function": describe(function), "times": digest(json.dumps(times))},
        former={"function": describe(function, version=1)},
        sources=(Source.of("", Path(str(file)).absolute()),) if imported else (),
        output_count=len(output_names or ()) or 1,
        function=pickled,
        times=times,
        output_names=output_names,
        import_path=tuple(os.path.abspath(entry) for entry in sys.path),
        float64=_float64_is_on(),
        **_takes(_arguments(function)),
    )


def script_job(
    settings: Settings, sources: list[Source], copies: list[Source], times: list[float] | None
) -> FunctionJob:
    script, _, name = settings.get("function", str).rpartition(":")
    if not (script.endswith(".py") and name.isidentifier()):
        raise settings.error('write `function` as a file and a name in it: "model.py:simulate".')
    path = settings.existing("function", script)
    parameters, outputs = settings.get_list("parameters"), settings.get_list("outputs")
    unit = settings.choice("time_unit", TIME_UNITS) if "time_unit" in settings.content else None
    return FunctionJob(
        meaning={
            "function": digest(json.dumps([name, parameters, outputs])),
            "times": digest(json.dumps(times)),
        },
        sources=(*sources, Source.of(script, path)),
        copies=tuple(copies),
        needs=tuple(parameters) or None,
        output_count=len(outputs) or 1,
        function=(str(path), name),
        times=times,
        output_names=tuple(outputs) or None,
        labels=Labels(time_unit=unit),
        **_takes(_arguments_in(path, name)),
    )


def _takes(is_required: dict[str, bool] | None) -> dict[str, Any]:
    """From a function's arguments, where they are known."""
    if is_required is None:
        return {"takes_forcing": "able"}
    forcing = {None: "never", False: "wanted", True: "needed"}[is_required.get("forcing")]
    return {"takes_seed": "seed" in is_required, "takes_forcing": forcing}


def _arguments(function: Callable[..., Any]) -> dict[str, bool]:
    try:
        arguments = inspect.signature(function).parameters
    except ValueError:  # a compiled function has no signature
        return {}
    return {name: each.default is each.empty for name, each in arguments.items()}


def _arguments_in(script: Path, name: str) -> dict[str, bool] | None:
    """Read, not imported: only a run's own process executes the script."""
    try:
        statements = ast.parse(script.read_bytes()).body
    except (SyntaxError, ValueError):  # the run's log will show it
        return None
    for statement in reversed(statements):
        if isinstance(statement, ast.FunctionDef) and statement.name == name:
            given = statement.args
            plain = [*given.posonlyargs, *given.args]
            defaults = [*[None] * (len(plain) - len(given.defaults)), *given.defaults]
            pairs = zip([*plain, *given.kwonlyargs], [*defaults, *given.kw_defaults], strict=True)
            return {argument.arg: default is None for argument, default in pairs}
    return None


def _float64_is_on() -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and bool(jax.config.jax_enable_x64)
