"""What is compiled, and what is not. Compiling takes longer than most searches do."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr

from ..._algebra import AsTraced, quick_jit


def library(*arrays: Any) -> Any:
    """NumPy for NumPy's arrays, so that a formula used outside a program compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def bound(
    function: Callable[..., Any], module: Any, level: int | None = None
) -> Callable[..., Any]:
    """`function(module, ...)`, compiled. The module is flattened and transferred only once."""
    leaves, structure = jax.tree.flatten(module)
    fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = jax.device_put([leaf for leaf in leaves if eqx.is_array(leaf)])
    return partial(_program(function, structure, fixed, level), arrays)


@lru_cache(maxsize=64)
def _program(
    function: Callable[..., Any], structure: Any, fixed: tuple[Any, ...], level: int | None
) -> Any:
    def run(arrays: list[Any], *arguments: Any) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in fixed]
        return function(jax.tree.unflatten(structure, leaves), *arguments)

    run.__name__ = function.__name__
    return quick_jit(run, level=level)


def snapshot(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A user's function as it is now, with the values that it closes over.

    JAX knows a function by its identity, and would go on using what it first saw of it. A
    snapshot cannot change, and equals another only if they compute the same.
    """
    traced, shape = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    constants = [np.copy(x) if isinstance(x, np.ndarray) else x for x in traced.consts]

    def fixed(*arguments: Any) -> Any:
        found = eval_jaxpr(traced.jaxpr, constants, *arguments)
        return jax.tree.unflatten(jax.tree.structure(shape), found)

    return AsTraced(fixed, *examples)
