"""The conditioned model as pure functions of (parameters, forcing), with outputs (T, p)."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._algebra import safe_sqrt
from .._conditioning import (
    Inputs,
    Mechanism,
    Plan,
    Table,
    lengthened,
    query_covariance,
    query_variance,
)
from .._priors import AbstractPrior
from .added import AddedRuns
from .correction import Correction
from .dynamics import Dynamics, State, Trace
from .error_bars import Correlation, DesignBars, ForcedBars, lingering
from .learnt import Learnt
from .limits import Limits
from .table import Layered, Tabulated
from .tied import Tied


class HeldOut(eqx.Module):
    """Each run as predicted without it."""

    mean: Float[np.ndarray, "n N p"]
    std: Float[np.ndarray, "n N p"]


class Model(eqx.Module):
    """The `dynamics`, which run under any forcing, corrections `tied` to time, and error bars.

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
    shortcut: Tabulated | Layered | None = None
    design_bars: DesignBars | None = None
    forced_bars: ForcedBars | None = None
    limits: Limits | None = None
    added: AddedRuns | None = None

    takes_any_length: ClassVar[bool] = True

    @property
    def system(self) -> tuple[AbstractPrior, Plan, Inputs]:
        assert self.prior is not None and self.plan is not None
        return self.prior, self.plan, self.inputs

    @property
    def is_tuned(self) -> bool:
        return self.design_bars is not None or self.forced_bars is not None

    @property
    def dynamics(self) -> Dynamics:
        share = 0.0 if self.mechanism is None else 1.0 if self.weights is None else self.weights[0]
        parts = self.learnt, self.mechanism, share, self.added, self.limits
        return Dynamics(self.inputs, self.prior, self.plan, *parts)

    @property
    def tied(self) -> Tied:
        shares = [1.0] if self.weights is None else list(self.weights[self.mechanism is not None :])
        return Tied(self.corrections, shares[: len(self.corrections)], self.response, self.shortcut)

    def _correction(self, params: Array) -> Float[Array, "N p"] | None:
        """What the corrections add to the mechanism under the design's forcing."""
        if not self.corrections:
            return None
        total = self.tied.mean(self.inputs.unit(params))
        share = self.tied.share(on_prior=False) if self.learnt is None else 1.0
        alone = Dynamics(self.inputs, self.prior, self.plan, self.learnt)
        return total if share is None else total - share * alone.run(params, None).mean

    def start(self, params: Array, forcing: Array | None) -> State:
        return self.dynamics.start(params, forcing, self._correction(params), as_designed=False)

    def step(self, state: State, params: Array, row: Array) -> tuple[State, Float[Array, " p"]]:
        state, outputs = self.dynamics.step(state, params, row)
        return state, outputs[0] if self.inputs.flat else outputs

    def _run(self, params: Array, forcing: Array | None) -> Trace:
        return self.dynamics.run(params, forcing, self._correction(params))

    def _limited(self, outputs: Array, forcing: Array | None) -> Float[Array, "T p"]:
        if self.limits is None:
            return outputs
        return self.limits(outputs, self.limits.start(), forcing is None)[1]

    def mean(self, params: Array, forcing: Array | None) -> Float[Array, "T p"]:
        is_tied = self.prior is None or (self.mechanism is None and self.tied.share(True) is None)
        if forcing is None and is_tied:
            return self._limited(self.tied.mean(self.inputs.unit(params)), None)
        return self._run(params, forcing).mean

    def scores(self, params: Array, forcing: None) -> Float[Array, " rank"]:
        """Of the shortcut's shapes."""
        assert self.shortcut is not None
        return self.shortcut.scores(self.inputs.unit(params))

    def own_std(self, params: Array, forcing: Array | None, tables: Table | None) -> Array:
        """What the Gaussian processes themselves expect."""
        std: Any = self.tied.std(self.inputs.unit(params)) if self.corrections else 0.0
        if self.mechanism is None:
            return std
        variance = query_variance(self.mechanism.stack(*self.system), tables, params, forcing)
        return self.dynamics.share * safe_sqrt(variance) + std

    def predict(
        self, params: Array, forcing: Array | None, tables: Table | None = None
    ) -> tuple[Float[Array, "T p"], Float[Array, "T p"]]:
        if not self.is_tuned:
            return self.mean(params, forcing), self.own_std(params, forcing, tables)
        usual = own = None
        if self.design_bars is not None:
            usual = self.mean(params, None)
            between = self.tied.spread(self.inputs.unit(params)) if self.prior is None else None
            own = self.design_bars(usual, self.own_std(params, None, tables), between)
            if forcing is None:
                return usual, own
        assert forcing is not None and self.forced_bars is not None
        inputs, bars, index = self.inputs, self.forced_bars, jnp.arange(len(forcing))
        mean, spread, familiarity, left = self._run(params, forcing)
        decay = inputs.at(inputs.decay, index)
        variance, beyond = bars.variances(mean, spread, inputs.novelty(forcing), decay)
        if usual is not None and own is not None:
            near, kept = inputs.at(own, index) ** 2, familiarity**2
            moved = lingering(mean - inputs.at(usual, index), decay[:, 1:2])
            far = jnp.maximum(variance + jnp.mean(own**2, axis=0)[None], near)
            variance = kept * (near + bars.response[None] ** 2 * moved) + (1 - kept) * far
        return mean, safe_sqrt(left * (variance + beyond))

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
