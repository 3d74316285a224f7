"""A prior from a non-linear right-hand side, linearised by autodiff."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._algebra import earlier, entries, matmul
from .._base import as_numbers
from .first_pass import first_pass
from .linear import AbstractPrior, Constant, Matrix, Step, as_constants, as_module, as_state, call


class _Row(NamedTuple):
    forcing: Float[Array, " k"]
    middle: Float[Array, " m"]
    end: Float[Array, " m"]


class ODEPrior(AbstractPrior):
    """A prior from the simulator's equations, exact or simplified.

    Args:
        vector_field: `(state, params, forcing) -> d state / dt`. `forcing` is one row, empty if
            the runs have none.
        observe: `(state, params, forcing) -> outputs`.
        initial: the state at the start, or a function of `params`.
        reference: by default each parameter set is linearised about its own first pass
            through the equations. Give parameters `(d,)` to linearise all about the
            trajectory of those, or give the states `(N, m)` at the runs' times.
        substeps: how many times a step the first pass renews its tangent. By default the
            fewest that resolve the equations over the design.
        constants: tuned by `fit`; each function then takes a dict of their values last.

    Example:
        >>> prior = mde.ODEPrior(
        ...     vector_field=lambda x, params, forcing: params[1] * forcing - params[0] * x**1.3,
        ...     observe=lambda x, params, forcing: params[0] * x**1.3,
        ...     initial=[1.0],
        ... )
    """

    vector_field: Callable[..., Any]
    observe: Callable[..., Any]
    initial: Callable[..., Any]
    reference: Float[Array, "..."] | None
    constants: dict[str, Constant]
    substeps: int | None = eqx.field(static=True)

    def __init__(
        self,
        vector_field: Callable[..., Matrix],
        observe: Callable[..., Matrix],
        initial: Callable[..., Matrix] | Matrix,
        *,
        reference: Matrix | None = None,
        substeps: int | None = None,
        constants: Mapping[str, Constant] | None = None,
    ) -> None:
        for name, function in (("vector_field", vector_field), ("observe", observe)):
            if not callable(function):
                raise TypeError(f"`{name}` must be a function of (state, params, forcing).")
        if substeps is not None and (not isinstance(substeps, int) or substeps < 1):
            raise ValueError(f"`substeps` is {substeps!r}; give a whole number, 1 or more.")
        self.vector_field = as_module(vector_field, "vector_field")
        self.observe = as_module(observe, "observe")
        self.initial = as_module(initial, "initial")
        self.reference = (
            None if reference is None else jnp.asarray(as_numbers(reference, "reference"))
        )
        self.constants = as_constants(constants)
        self.substeps = substeps

    def _initial(self, params: Float[Array, " d"]) -> Float[Array, " m"]:
        return as_state(call(self.initial, self.constants, params), params)

    def _tangent(
        self, function: Callable[..., Any], state: Array, params: Array, forcing: Array
    ) -> tuple[Float[Array, "rows m"], Float[Array, " rows"]]:
        def twice(state: Array) -> tuple[Array, Array]:
            value = jnp.asarray(call(function, self.constants, state, params, forcing), state.dtype)
            value = jnp.atleast_1d(value)
            if value.ndim != 1 or (function is self.vector_field and value.shape != state.shape):
                name = "vector_field" if function is self.vector_field else "observe"
                raise ValueError(
                    f"`{name}` returns shape {value.shape} for a state of shape {state.shape}; "
                    "`vector_field` gives a value for each state, `observe` for each output."
                )
            return value, value

        slope, value = jax.jacfwd(twice, has_aux=True)(state)
        # A store like sqrt(h) has no tangent when empty; a flat one lets it start to fill.
        return jnp.where(jnp.isfinite(slope), slope, 0), value

    def _first_pass(
        self, params: Array, start: Array, forcing: Array, steps: Array, count: Any
    ) -> Float[Array, "N m"]:
        numbers, rest = eqx.partition(self, eqx.is_inexact_array)

        def tangent(state: Array, constants: PyTree, row: Array) -> tuple[Array, Array]:
            prior = eqx.combine(constants[0], rest)
            return prior._tangent(prior.vector_field, state, constants[1], row)

        return first_pass(tangent, (numbers, params), start, forcing, steps, count)

    def _about(self, params: Array) -> Array:
        reference = self.reference
        return reference if reference is not None and reference.ndim == 1 else params

    def _carried(self, params: Array) -> PyTree:
        return self._initial(self._about(params))

    def _resume(
        self, params: Array, carried: PyTree, forcing: Array, steps: Array, index: Array
    ) -> tuple[PyTree, PyTree]:
        if self.reference is None or self.reference.ndim == 1:
            count = self.substeps or 1
            ends = self._first_pass(self._about(params), carried, forcing, steps, count)
        else:
            ends = jnp.take(self.reference, index, axis=0, mode="clip")
        return ends[-1], _Row(forcing, (earlier(carried, ends) + ends) / 2, ends)

    def _start(self, params: Float[Array, " d"]) -> Float[Array, " m"]:
        # About its own first pass, the linear system's state is the departure from that pass.
        start = self._initial(params)
        return jnp.zeros_like(start) if self.reference is None else start

    def _step(self, params: Float[Array, " d"], row: PyTree) -> Step:
        drift, rate = self._tangent(self.vector_field, row.middle, params, row.forcing)
        readout, baseline = self._tangent(self.observe, row.end, params, row.forcing)
        source = [[None] for _ in rate]
        if self.reference is not None:
            source = entries.split((rate - matmul(drift, row.middle))[:, None])
            baseline = baseline - matmul(readout, row.end)
        return Step(
            entries.split(drift), source, entries.split(readout), entries.split(baseline[:, None])
        )

    def _sizes(self, params: Array, schedule: PyTree, path: Array) -> Float[Array, "2 m"]:
        return jnp.stack([jnp.sqrt(jnp.mean(schedule.end**2, axis=0)), self._initial(params)])


def with_substeps(prior: ODEPrior, substeps: int) -> ODEPrior:
    changed = copy.copy(prior)
    object.__setattr__(changed, "substeps", substeps)
    return changed


def check_reference(prior: ODEPrior, params: Float[Array, " d"], steps: int) -> None:
    shapes = params.shape, (steps, len(jax.eval_shape(prior._initial, params)))
    if prior.reference is not None and prior.reference.shape not in shapes:
        raise ValueError(
            f"`reference` has shape {prior.reference.shape}; give parameters {shapes[0]} "
            f"or states {shapes[1]}."
        )
