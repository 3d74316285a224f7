"""Calling a model from Python in microseconds.

Flattening a model takes longer than running it, so each model is flattened once.
"""

import math
import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .._base import one_blas_thread
from .._conditioning import Table, variance_tables
from .model import Model


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


@lru_cache(maxsize=128)
def _method(name: str, structure: Any, fixed: tuple[Any, ...], flat: bool) -> Callable[..., Any]:
    def run(arrays: tuple[Any, ...], *arguments: Any) -> Any:
        # The covectors follow from the other arrays, so a gradient to any of them would mislead.
        remaining = iter(jax.lax.stop_gradient(arrays))
        leaves = [next(remaining) if leaf is None else leaf for leaf in fixed]
        result = getattr(jax.tree.unflatten(structure, leaves), name)(*arguments)
        if flat and name in ("mean", "predict", "sample"):
            return jax.tree.map(lambda series: series[:, 0], result)
        return result

    return jax.jit(run)


class Compiled:
    def __init__(self, model: Model) -> None:
        leaves, self._structure = jax.tree.flatten(model)
        self.arrays = tuple(leaf for leaf in leaves if eqx.is_array(leaf))
        self._fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._flat = model.inputs.flat
        self._methods: dict[str, Callable[..., Any]] = {}
        self._tables: list[Table | None] = []
        self.traced = is_traced(self.arrays)
        self._shape, self._dtype = model.inputs.centre.shape, model.inputs.centre.dtype
        self._direct = None
        if model.prior is None and not (self.traced or model.inputs.by_run):
            mean, arrays = self.method("mean"), self.arrays
            self._direct = jax.jit(lambda params: mean(arrays, params, None))

    def directly(self, params: Any) -> jax.Array | None:
        """The mean for a ready array, with nothing else to pass; None if that cannot be had."""
        if self._direct is None or not isinstance(params, np.ndarray | jax.Array):
            return None
        if params.shape != self._shape or params.dtype != self._dtype:
            return None
        if isinstance(params, Tracer):
            return None
        return self._direct(params) if math.isfinite(sum(params.tolist())) else None

    def method(self, name: str) -> Callable[..., Any]:
        """A jitted function of `arrays` and the method's arguments."""
        if name not in self._methods:
            self._methods[name] = _method(name, self._structure, self._fixed, self._flat)
        return self._methods[name]

    def __call__(self, name: str, *arguments: Any) -> Any:
        return self.method(name)(self.arrays, *arguments)

    def tables(self, model: Model, arguments: PyTree) -> Table | None:
        """What the variance needs of the design, kept from the first plain call that asks.

        A traced call works them out itself, once for a whole `vmap`; as constants they would
        be too large to compile.
        """
        is_unused = model.mechanism is None or (model.is_tuned and model.design_bars is None)
        if is_unused or self.traced or is_traced(arguments):
            return None
        if not self._tables:
            assert model.mechanism is not None
            with one_blas_thread():
                tables = jax.block_until_ready(variance_tables(model.mechanism, *model.system))
            if is_traced(tables):
                return tables
            self._tables.append(tables)
        return self._tables[0]


_KNOWN: dict[int, Compiled] = {}


def compiled(model: Model) -> Compiled:
    found = _KNOWN.get(id(model))
    if found is None:
        found = Compiled(model)
        if not found.traced:
            _KNOWN[id(model)] = found
            weakref.finalize(model, _KNOWN.pop, id(model), None)
    return found
