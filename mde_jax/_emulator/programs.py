"""Working in float64 for a program that does not, and handing back what that program can use."""

import dataclasses
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .emulator import Emulator, Original
from .precision import cast, own_error, probe, require_small_rounding

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def in_full(value: Any) -> Any:
    """The emulator that a float32 program's was made from. Anything else stays as it is."""
    if isinstance(value, Emulator) and value._original is not None:
        return dataclasses.replace(value, _predictor=value._original.predictor, _original=None)
    return value


def for_program(value: Any) -> Any:
    """An emulator in float32, if that is all that the program has. Anything else stays as it is."""
    if (
        has_float64()
        or not isinstance(value, Emulator)
        or value._predictor.inputs.steps.dtype != np.float64
    ):
        return value
    single, original = cast(value._predictor, np.float32), Original(value._predictor)
    return dataclasses.replace(value, _predictor=single, _original=original)


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Turn float64 on for the call. Emulators go in at full precision, and come out as is usual."""

    untyped: Callable[..., Any] = function

    @wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        with jax.enable_x64(True):
            result = untyped(*map(in_full, given), **{k: in_full(v) for k, v in named.items()})
        return for_program(result)

    return call  # pyright: ignore[reportReturnType]


def require_usable(emulator: Emulator) -> None:
    """That rounding leaves a float32 program's emulator as good as its original."""
    if emulator._original is not None:
        runs, original = emulator.runs, emulator._original.predictor
        with jax.enable_x64(True):
            exact, error = probe(runs, original), own_error(runs, original)
        require_small_rounding(runs, emulator._predictor, exact, error)
