"""Calling a predictor from Python in microseconds.

Flattening a predictor takes longer than running it, so each predictor is flattened once.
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

from .._algebra import quick_jit
from .._base import one_blas_thread
from .._fields import ReadOut, Selection, unselected
from .._interface import Method, Predictor, part_of
from .._mechanistic import ExactPosterior, Mechanistic, PriorMean, VarianceTable, variance_tables
from .._output_gp import DistilledGP
from .._recurrent import Recurrent
from .._surrogates import Surrogate
from .._uncertainty import ForcedUncertainty


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _surrogate(method: Method) -> Surrogate | None:
    """The one that gives the outputs under the design's forcing, and not only a field's pilots."""
    if isinstance(method, Selection):
        return method.surrogate
    distilled = part_of(method, DistilledGP)
    return None if distilled is None or part_of(method, ReadOut) else distilled.surrogate


def _coefficients(predictor: Predictor, params: jax.Array, _forcing: None) -> jax.Array:
    surrogate = _surrogate(predictor.method)
    assert surrogate is not None
    return surrogate.coefficients(predictor.inputs.unit(params))


@lru_cache(maxsize=128)
def _method(name: str, structure: Any, fixed: tuple[Any, ...], flat: bool) -> Callable[..., Any]:
    def run(arrays: tuple[Any, ...], *arguments: Any) -> Any:
        # The covectors follow from the other arrays, so a gradient to any of them would mislead.
        remaining = iter(jax.lax.stop_gradient(arrays))
        leaves = [next(remaining) if leaf is None else leaf for leaf in fixed]
        predictor = jax.tree.unflatten(structure, leaves)
        if name == "coefficients":
            return _coefficients(predictor, *arguments)
        if name == "tables":
            method = part_of(predictor.method, Mechanistic)
            return None if method is None else variance_tables(method, predictor.inputs)
        result = getattr(predictor, name)(*arguments)
        if flat and name in ("mean", "predict", "sample"):
            return jax.tree.map(lambda series: series[:, 0], result)
        return result

    return jax.jit(run)


@lru_cache(maxsize=128)
def _lightly_compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    return quick_jit(method, level=1)


class Compiled:
    def __init__(self, predictor: Predictor) -> None:
        leaves, self._structure = jax.tree.flatten(predictor)
        self.arrays = tuple(leaf for leaf in leaves if eqx.is_array(leaf))
        self._fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._flat = predictor.inputs.flat
        self._methods: dict[str, Callable[..., Any]] = {}
        self._tables: list[VarianceTable | None] = []
        self.traced = is_traced(self.arrays)
        self._shape, self._dtype = predictor.inputs.centre.shape, predictor.inputs.centre.dtype
        self.has_prior = part_of(predictor.method, PriorMean) is not None
        networks = part_of(predictor.method, Recurrent)
        self.has_networks = networks is not None
        self.taught_steps = networks.student.steps if networks and networks.student else 0
        self.surrogate = _surrogate(predictor.method)
        self.is_cross_validated = not isinstance(unselected(predictor.uncertainty), ExactPosterior)
        self.warned: set[str] = set()
        self._direct = None
        if not (self.has_prior or self.traced or predictor.inputs.by_run):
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
        method = self.method(name)
        # A prior's variance is a long program. This compiles it in a third of the time.
        if self.has_prior and name in ("predict", "tables"):
            is_plain = not is_traced((self.arrays, arguments, jax.lax.neg(0)))  # nor in a `jit`
            method = _lightly_compiled(method) if is_plain else method
        return method(self.arrays, *arguments)

    def tables(self, predictor: Predictor, arguments: PyTree) -> VarianceTable | None:
        """What the variance needs of the design, kept from the first plain call that asks.

        A traced call works them out itself, once for a whole `vmap`; as constants they would
        be too large to compile.
        """
        is_used = self.has_prior and not isinstance(
            unselected(predictor.uncertainty), ForcedUncertainty
        )
        if not is_used or self.traced or is_traced(arguments):
            return None
        if not self._tables:
            with one_blas_thread():
                tables = jax.block_until_ready(self("tables"))
            if is_traced(tables):
                return tables
            self._tables.append(tables)
        return self._tables[0]


_KNOWN: dict[int, Compiled] = {}


def compiled(predictor: Predictor) -> Compiled:
    found = _KNOWN.get(id(predictor))
    if found is None:
        found = Compiled(predictor)
        if not found.traced:
            _KNOWN[id(predictor)] = found
            weakref.finalize(predictor, _KNOWN.pop, id(predictor), None)
    return found
