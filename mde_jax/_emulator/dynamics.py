"""What runs under any forcing, a stretch of steps at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._algebra import in_stretches
from .._conditioning import (
    Inputs,
    Mechanism,
    Plan,
    advance_prior,
    compressed,
    likeness,
    start_prior,
)
from .._priors import AbstractPrior
from .added import AddedRuns
from .learnt import Learnt, Stores
from .limits import Limits

_REACH = 0.25
_STRETCH = 2048  # steps of the learnt mechanism at a time


class State(NamedTuple):
    """All that a run carries from one step to the next. Its shapes never change."""

    count: Int[Array, ""]  # of the steps taken
    means: Array  # of the forcing
    prior: Any
    stores: Stores | None
    is_cold: Array  # the stores have yet to spin up
    record: Array | None
    histories: Array | None  # of the design's forcing
    correction: Array | None  # what belongs to that forcing alone


class Trace(NamedTuple):
    """Series along a run.

    Attributes:
        familiarity: couples its forcing to the one that the design shares.
        left: the share of the error's variance that added runs leave.
    """

    mean: Float[Array, "T p"]
    spread: Float[Array, "T p"]
    familiarity: Float[Array, "T 1"]
    left: Float[Array, "T p"]


class _Stretch(NamedTuple):
    """Some steps of a query. An `index` of None is all of the design's, which spares picking."""

    params: Array
    forcing: Float[Array, "T k"]
    steps: Float[Array, " T"]
    index: Int[Array, " T"] | None
    places: Int[Array, " T"]
    recent: Float[Array, "T features"]
    history: Float[Array, "T 1 means"]


class Dynamics(NamedTuple):
    """A given prior and learnt networks. `share` is the weight of the prior's `mechanism`."""

    inputs: Inputs
    prior: AbstractPrior | None = None
    plan: Plan | None = None
    learnt: Learnt | None = None
    mechanism: Mechanism | None = None
    share: Any = 0.0
    added: AddedRuns | None = None
    limits: Limits | None = None

    def start(
        self, params: Array, forcing: Array | None, correction: Array | None, as_designed: bool
    ) -> State:
        inputs, stores = self.inputs, None
        if self.learnt is not None:
            rows = inputs.forcing_centre[None] if forcing is None else forcing
            stores = self.learnt.start(inputs.unit(params), rows)
        compares = not as_designed and (self.mechanism is not None or correction is not None)
        return State(
            jnp.zeros((), jnp.int32),
            inputs.at_rest(),
            None if self.prior is None else start_prior(self.prior, params),
            stores,
            jnp.array(forcing is None),
            None if self.limits is None else self.limits.start(),
            inputs.histories() if compares else None,
            correction,
        )

    def step(self, state: State, params: Array, row: Array) -> tuple[State, Float[Array, " p"]]:
        if self.learnt is not None and self.learnt.window:
            first = self.learnt.start(self.inputs.unit(params), row[None])
            stores = jax.tree.map(lambda a, b: jnp.where(state.is_cold, a, b), first, state.stores)
            state = state._replace(stores=stores, is_cold=jnp.array(False))
        state, trace = self._advance(state, params, row[None], state.count + jnp.arange(1))
        return state, trace.mean[0]

    def run(self, params: Array, forcing: Array | None, correction: Array | None = None) -> Trace:
        """A `forcing` of None is the design's own, and `correction` holds under that one."""
        rows = self.inputs.forcing if forcing is None else forcing
        state = self.start(params, rows, correction, as_designed=forcing is None)
        most = _STRETCH if self.plan is None else self.plan.stretch
        most = most if self.learnt is None else min(most, _STRETCH)
        if len(rows) == len(self.inputs.steps) <= most:
            return self._advance(state, params, rows, None)[1]

        def advance(state: State, items: tuple[Array, Array]) -> tuple[State, Trace]:
            return self._advance(state, params, *items)

        return in_stretches(advance, state, (rows, jnp.arange(len(rows))), most)

    def _advance(
        self, state: State, params: Array, forcing: Array, index: Array | None
    ) -> tuple[State, Trace]:
        inputs, columns = self.inputs, forcing.shape[1]
        places = jnp.arange(len(forcing)) if index is None else index
        recent, steps = inputs.recent(forcing, state.means, places), inputs.at(inputs.steps, index)
        history = compressed(recent[:, None, columns:])
        now = _Stretch(params, forcing, steps, index, places, recent, history)

        prior, given = self._given(state, now)
        stores, learnt, spread = self._learnt(state, now)
        mean, familiarity, left = given + learnt, self._familiarity(state, now), 1.0
        if state.correction is not None:
            mean += familiarity * inputs.at(state.correction, index)
        if self.added is not None:
            missed, left = self.added(inputs.unit(params), history, places)
            mean += missed
        record = state.record
        if self.limits is not None and record is not None:
            record, mean = self.limits(mean, record, state.histories is None and not inputs.by_run)

        changes = {"count": state.count + len(forcing), "means": recent[-1, columns:]}
        spread, left = (jnp.zeros_like(mean) + part for part in (spread, left))
        state = state._replace(prior=prior, stores=stores, record=record, **changes)
        return state, Trace(mean, spread, familiarity, left)

    def _given(self, state: State, now: _Stretch) -> tuple[Any, Any]:
        """The prior's state, and its outputs as the runs pull on them."""
        if self.prior is None or self.plan is None:
            return None, 0.0
        mechanism, pull, alike, direct = self.mechanism, None, None, 0.0
        if mechanism is not None:
            if state.histories is not None:
                histories = self.inputs.at(state.histories, now.index)
                alike = likeness(now.history, histories, mechanism.noise.sharpness)
            pull, direct = mechanism.pull(self.inputs, now.params, alike, now.index, self.share)
        given = now.params, state.prior, now.forcing, now.steps, now.places, pull
        carried, outputs = advance_prior(self.prior, self.plan, *given)
        return carried, direct + outputs

    def _learnt(self, state: State, now: _Stretch) -> tuple[Stores | None, Any, Any]:
        """The stores, their part of the outputs, and the networks' spread."""
        if self.learnt is None or state.stores is None:
            return None, 0.0, 0.0
        inputs, steps = self.inputs, now.steps
        # How far the runs reach to here, in size of forcing and in length.
        late = jnp.maximum(now.places / len(inputs.steps) - 1, 0).astype(steps.dtype)
        beyond = inputs.excess(now.recent).max(axis=1) + late
        trust = jnp.exp(-((beyond / _REACH) ** 2))[:, None]
        width = 1.0 if inputs.even else (steps / jnp.mean(inputs.steps))[:, None, None]
        given = inputs.unit(now.params), now.forcing, compressed(now.recent), trust, width
        stores, outputs, spread = self.learnt.advance(state.stores, *given)
        return stores, (1 - self.share) * outputs, spread

    def _familiarity(self, state: State, now: _Stretch) -> Float[Array, "T 1"]:
        inputs, dtype = self.inputs, now.steps.dtype
        if state.histories is None or inputs.by_run:
            return jnp.ones((len(now.steps), 1), dtype)
        # Past the design's end its last correction dies away.
        past = jnp.maximum(now.places + 1 - len(inputs.steps), 0).astype(dtype)
        alike = likeness(now.history, inputs.at(state.histories, now.index))
        return alike * inputs.decay[-1, 1] ** past[:, None]
