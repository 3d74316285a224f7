"""Compiling quickly what runs only a few times, and anew what has changed."""

import hashlib
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function: Callable[..., Any], *, level: int | None = 0) -> Callable[..., Any]:
    """`jax.jit` that spends less on compiling. It cannot be called from inside a trace.

    `level` is LLVM's of optimisation, or None for the process's own.
    """

    @cache
    def jitted() -> Callable[..., Any]:
        options = _QUICK | ({} if level is None else {"xla_backend_optimization_level": level})
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    return call


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """Of what `function` computes now. JAX's own caches miss a change in what it closes over."""
    program = jax.jit(lambda *given: function(*given)).lower(*arguments).as_text()
    return hashlib.sha256(program.encode()).hexdigest()


class AsTraced:
    """A user's function, equal to another just if they compute the same on such `arguments`."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        structures = []

        def flat(*given: Any) -> Any:
            leaves, structure = jax.tree.flatten(function(*given))
            structures.append(structure)
            return leaves

        self._function, self._key = function, (fingerprint(flat, *arguments), *structures)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AsTraced) and self._key == other._key
