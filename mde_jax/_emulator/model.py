"""The conditioned model as pure functions of (parameters, forcing), with outputs (T, p)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._algebra import in_stretches, safe_sqrt, weighted_sum
from .._conditioning import (
    Inputs,
    Mechanism,
    Plan,
    Table,
    advance_prior,
    compressed,
    lengthened,
    likeness,
    query_covariance,
    query_variance,
    start_prior,
)
from .._priors import AbstractPrior
from .correction import Correction
from .error_bars import Correlation, DesignBars, ForcedBars, lingering
from .learnt import Learnt, Stores
from .limits import Limits
from .table import Tabulated

_REACH = 0.25
_STRETCH = 2048  # steps of the learnt mechanism at a time


class HeldOut(eqx.Module):
    """Each run as predicted without it."""

    mean: Float[np.ndarray, "n N p"]
    std: Float[np.ndarray, "n N p"]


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
    """Series along a run. `familiarity` couples its forcing to the one that the design shares."""

    mean: Float[Array, "T p"]
    spread: Float[Array, "T p"]
    familiarity: Float[Array, "T 1"]


class Model(eqx.Module):
    """A mechanism, given or learnt, that runs under any forcing, and corrections tied to time.

    The corrections hold under the forcing that all runs share, and fade as a query's departs from
    it. A `forcing` of None is that one.

    Attributes:
        weights: of the mechanism, if there is one, and of each correction. If the forcing differs
            by run there are no corrections, and what is left goes to `learnt`.
        response: the learnt mechanism under the design's forcing.
        shortcut: all corrections and that response in one, where that is as good and faster.
        design_bars, forced_bars: with neither, the error is the mechanism's exact posterior.
    """

    inputs: Inputs
    prior: AbstractPrior | None = None
    plan: Plan | None = None
    mechanism: Mechanism | None = None
    learnt: Learnt | None = None
    corrections: tuple[Correction, ...] = ()
    weights: Float[Array, " members"] | None = None
    response: Tabulated | None = None
    shortcut: Tabulated | None = None
    design_bars: DesignBars | None = None
    forced_bars: ForcedBars | None = None
    limits: Limits | None = None

    takes_any_length: ClassVar[bool] = True

    @property
    def system(self) -> tuple[AbstractPrior, Plan, Inputs]:
        assert self.prior is not None and self.plan is not None
        return self.prior, self.plan, self.inputs

    @property
    def is_tuned(self) -> bool:
        return self.design_bars is not None or self.forced_bars is not None

    @property
    def _mechanism_share(self) -> Any:
        return 0.0 if self.mechanism is None else 1.0 if self.weights is None else self.weights[0]

    def _shares(self) -> list[Any]:
        first = self.mechanism is not None
        return [1.0] if self.weights is None else list(self.weights[first:])

    def _share_of(self, on_prior: bool) -> Any:
        """Of the corrections that add to the mechanism, or that stand alone. None if none does."""
        pairs = zip(self._shares(), self.corrections, strict=False)
        shares = [share for share, each in pairs if each.on_prior == on_prior]
        return sum(shares) if shares else None

    def _tied(self, params: Array) -> Float[Array, "N p"]:
        """The corrections' weighted sum, with the learnt response that some of them add to."""
        unit = self.inputs.unit(params)
        if self.shortcut is not None:
            return self.shortcut(unit)
        total = weighted_sum(self._shares(), [each.mean(unit) for each in self.corrections])
        share = self._share_of(on_prior=True)
        return (
            total if self.response is None or share is None else total + share * self.response(unit)
        )

    def _correction(self, params: Array) -> Float[Array, "N p"] | None:
        """What the corrections add to the mechanism under the design's forcing."""
        if not self.corrections:
            return None
        share = self._share_of(on_prior=False) if self.learnt is None else 1.0
        if share is None:
            return self._tied(params)
        alone = Model(self.inputs, self.prior, self.plan, learnt=self.learnt)
        return self._tied(params) - share * alone._run(params, None).mean

    def start(self, params: Array, forcing: Array | None, as_designed: bool = False) -> State:
        inputs, stores = self.inputs, None
        if self.learnt is not None:
            rows = inputs.forcing_centre[None] if forcing is None else forcing
            stores = self.learnt.start(inputs.unit(params), rows)
        compares = not as_designed and (self.mechanism is not None or bool(self.corrections))
        return State(
            jnp.zeros((), jnp.int32),
            inputs.at_rest(),
            None if self.prior is None else start_prior(self.prior, params),
            stores,
            jnp.array(forcing is None),
            None if self.limits is None else self.limits.start(),
            inputs.histories() if compares else None,
            self._correction(params),
        )

    def step(self, state: State, params: Array, row: Array) -> tuple[State, Float[Array, " p"]]:
        if self.learnt is not None and self.learnt.window:
            first = self.learnt.start(self.inputs.unit(params), row[None])
            stores = jax.tree.map(lambda a, b: jnp.where(state.is_cold, a, b), first, state.stores)
            state = state._replace(stores=stores, is_cold=jnp.array(False))
        state, trace = self._advance(state, params, row[None], state.count + jnp.arange(1))
        return state, trace.mean[0, 0] if self.inputs.flat else trace.mean[0]

    def _advance(
        self, state: State, params: Array, forcing: Array, index: Array | None
    ) -> tuple[State, Trace]:
        """An `index` of None is all of the design's steps, which spares picking them."""
        inputs, mechanism, length = self.inputs, self.mechanism, len(forcing)
        places = jnp.arange(length) if index is None else index
        steps, recent, histories = inputs.at(inputs.steps, index), None, None
        changes: dict[str, Any] = {"count": state.count + length}
        history: Any = None
        if state.histories is not None or self.learnt is not None:
            recent = inputs.recent(forcing, state.means, places)
            changes["means"] = recent[-1, forcing.shape[1] :]
            history = compressed(recent[:, None, forcing.shape[1] :])
        if state.histories is not None:
            histories = inputs.at(state.histories, index)

        mean: Any = 0.0
        if self.prior is not None:
            pull = alike = None
            if mechanism is not None:
                if histories is not None:
                    alike = likeness(history, histories, mechanism.noise.sharpness)
                pull, mean = mechanism.pull(inputs, params, alike, index, self._mechanism_share)
            given = state.prior, forcing, steps, places, pull
            changes["prior"], outputs = advance_prior(*self.system[:2], params, *given)
            mean += outputs
        spread = None
        if self.learnt is not None and state.stores is not None and recent is not None:
            # How far the runs reach to here, in size of forcing and in length.
            late = jnp.maximum(places / len(inputs.steps) - 1, 0).astype(steps.dtype)
            beyond = inputs.excess(recent).max(axis=1) + late
            trust = jnp.exp(-((beyond / _REACH) ** 2))[:, None]
            width = 1.0 if inputs.even else (steps / jnp.mean(inputs.steps))[:, None, None]
            given = state.stores, inputs.unit(params), forcing, compressed(recent), trust, width
            changes["stores"], outputs, spread = self.learnt.advance(*given)
            mean += (1 - self._mechanism_share) * outputs

        familiarity = jnp.ones((length, 1), steps.dtype)
        if histories is not None and not inputs.by_run:
            # Past the design's end its last correction dies away.
            past = jnp.maximum(places + 1 - len(inputs.steps), 0).astype(steps.dtype)
            familiarity = likeness(history, histories) * inputs.decay[-1, 1] ** past[:, None]
        if state.correction is not None:
            mean += familiarity * inputs.at(state.correction, index)
        if self.limits is not None and state.record is not None:
            changes["record"], mean = self.limits(
                mean, state.record, state.histories is None and not inputs.by_run
            )
        spread = jnp.zeros_like(mean) if spread is None else spread
        return state._replace(**changes), Trace(mean, spread, familiarity)

    def _run(self, params: Array, forcing: Array | None) -> Trace:
        rows = self.inputs.forcing if forcing is None else forcing
        state = self.start(params, rows, as_designed=forcing is None)
        most = _STRETCH if self.plan is None else min(self.plan.stretch, _STRETCH)
        if len(rows) == len(self.inputs.steps) <= most:
            return self._advance(state, params, rows, None)[1]

        def advance(state: State, items: tuple[Array, Array]) -> tuple[State, Trace]:
            return self._advance(state, params, *items)

        return in_stretches(advance, state, (rows, jnp.arange(len(rows))), most)

    def _limited(self, outputs: Array, forcing: Array | None) -> Float[Array, "T p"]:
        if self.limits is None:
            return outputs
        return self.limits(outputs, self.limits.start(), forcing is None)[1]

    def mean(self, params: Array, forcing: Array | None) -> Float[Array, "T p"]:
        is_tied = self.prior is None or (self.mechanism is None and self._share_of(True) is None)
        if forcing is None and is_tied:
            return self._limited(self._tied(params), None)
        return self._run(params, forcing).mean

    def own_std(self, params: Array, forcing: Array | None, tables: Table | None) -> Array:
        """What the Gaussian processes themselves expect."""
        shares, parts = (
            self._shares(),
            [each.std(self.inputs.unit(params)) for each in self.corrections],
        )
        if self.mechanism is not None:
            variance = query_variance(self.mechanism.stack(*self.system), tables, params, forcing)
            shares, parts = [self._mechanism_share, *shares], [safe_sqrt(variance), *parts]
        return weighted_sum(shares[: len(parts)], parts)

    def predict(
        self, params: Array, forcing: Array | None, tables: Table | None = None
    ) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
        if not self.is_tuned:
            return self.mean(params, forcing), self.own_std(params, forcing, tables)
        usual = own = None
        if self.design_bars is not None:
            usual = self.mean(params, None)
            own = self.design_bars(usual, self.own_std(params, None, tables))
            if forcing is None:
                return usual, own
        assert forcing is not None and self.forced_bars is not None
        inputs, bars, index = self.inputs, self.forced_bars, jnp.arange(len(forcing))
        (mean, spread, familiarity), decay = (
            self._run(params, forcing),
            inputs.at(inputs.decay, index),
        )
        variance, beyond = bars.variances(mean, spread, inputs.novelty(forcing), decay)
        if usual is not None and own is not None:
            near, kept = inputs.at(own, index) ** 2, familiarity**2
            moved = lingering(mean - inputs.at(usual, index), decay[:, 1:2])
            far = jnp.maximum(variance + jnp.mean(own**2, axis=0)[None], near)
            variance = kept * (near + bars.response[None] ** 2 * moved) + (1 - kept) * far
        return mean, safe_sqrt(variance + beyond)

    def correlation(self, length: int) -> Correlation | None:
        """Of the errors in time over so many steps, if they were measured."""
        if self.design_bars is not None and length == len(self.inputs.steps):
            return self.design_bars.correlation
        return None if self.forced_bars is None else self.forced_bars.correlation(length)

    def _steps(self, forcing: Array | None) -> Float[Array, " T"]:
        steps = self.inputs.steps
        return steps if forcing is None else self.inputs.at(steps, jnp.arange(len(forcing)))

    def sample(
        self, params: Array, forcing: Array | None, tables: Table | None, key: PRNGKeyArray
    ) -> Float[Array, "T p"]:
        steps = self._steps(forcing)
        if (correlation := self.correlation(len(steps))) is not None:
            mean, std = self.predict(params, forcing, tables)
            return self._limited(mean + std * correlation.sample(key, steps), forcing)
        assert self.mechanism is not None
        drawn, twin = self.mechanism.drawn(*self.system, key, params, forcing)
        error = drawn - dataclasses.replace(self, mechanism=twin).mean(params, forcing)
        return self.mean(params, forcing) + error

    def covariance(self, params: Array, forcing: Array | None) -> Float[Array, "Tp Tp"]:
        steps = self._steps(forcing)
        if (correlation := self.correlation(len(steps))) is not None:
            std = self.predict(params, forcing)[1]
            return correlation.matrix(steps) * jnp.outer(std, std)
        assert self.mechanism is not None
        # The design, with nothing observed at the query's further steps.
        _, length, outputs = self.mechanism.present.shape
        inputs = lengthened(self.inputs, max(length, len(steps)))
        present = jnp.pad(self.mechanism.present, [(0, 0), (0, len(inputs.steps) - length), (0, 0)])
        stack = dataclasses.replace(self.mechanism, present=present).stack(*self.system[:2], inputs)
        rows = None if forcing is None else inputs.at(forcing, jnp.arange(len(inputs.steps)))
        side = len(steps) * outputs
        return query_covariance(stack, params, rows)[:side, :side]

    def novelty(self, forcing: Float[Array, "count T k"]) -> tuple[Array, Array]:
        """For each forcing and column, the most that it is beyond the runs', and at which step."""
        excess = jax.lax.map(self.inputs.novelty, forcing)
        return excess.max(axis=1), excess.argmax(axis=1)
