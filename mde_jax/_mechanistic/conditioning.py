"""What conditioning on the design leaves: the covectors (dual weights), and joint draws."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._algebra import einsum, small_matmul
from .._interface import DesignInputs, forcing_kernel
from .._priors import AbstractPrior
from .beyond import over_design, past_design
from .filter import Noise, ReplicaStep, Stack, covectors, rows_of
from .planning import each_forcing
from .step import Covectors, Pull, StepPlan


class Conditioning(eqx.Module):
    """A prior's noise, conditioned. A `forcing` of None is the design's own."""

    noise: Noise
    covectors: Covectors
    output_covectors: Float[Array, "p n N"] | None
    present: Bool[Array, "n N p"]
    log_likelihood: Float[Array, ""]

    def pull(
        self,
        inputs: DesignInputs,
        params: Array,
        alike: Array | None,
        index: Array | None,
        share: Any,
    ) -> tuple[Pull, Array | float]:
        """The design's pull on the states at the steps `index`, and its term at the output.

        `alike`, `(T, n or 1)`, couples the forcings; past the design's end nothing pulls.
        """
        couplings = self.noise.between(inputs, params[None], inputs.params)
        (weights, direct), fading = (share * each[0] for each in couplings), None
        if alike is not None and index is not None:
            alike *= (index < len(inputs.steps))[:, None]
        if alike is not None and inputs.by_run:
            weights, direct = weights[:, None] * alike.T, direct[:, None] * alike.T
        elif alike is not None:
            fading = alike[:, 0]
        values = inputs.at(self.covectors.values, index, axis=3)
        pull = Pull(Covectors(values, self.covectors.nodes), weights, fading)
        if self.output_covectors is None:
            return pull, 0.0
        return pull, pull._replace(weights=direct).summed(
            inputs.at(self.output_covectors, index, 2)
        ).T

    def stack(self, prior: AbstractPrior, plan: StepPlan, inputs: DesignInputs) -> Stack:
        """The design without its values, which no variance depends on."""
        return Stack(prior, plan, self.noise, inputs, jnp.where(self.present, 0.0, jnp.nan))

    def drawn(
        self,
        prior: AbstractPrior,
        plan: StepPlan,
        inputs: DesignInputs,
        key: PRNGKeyArray,
        params: Array,
        forcing: Array | None,
    ) -> tuple[Float[Array, "N p"], "Conditioning"]:
        """A draw of the query under the prior, and the noise conditioned on that same draw.

        That one's error is a draw of the posterior about its mean.
        """
        system, length = (prior, plan, self.noise, inputs), len(inputs.steps)
        state, drawn = _draw_jointly(*system, key, params, over_design(inputs, forcing))
        design, own = jnp.where(self.present, drawn[:-1], jnp.nan), drawn[-1]
        if forcing is not None and len(forcing) > length:

            def step(state: Array, row: ReplicaStep, index: Array) -> tuple[Array, Array]:
                own = jax.random.fold_in(key, index)
                return _drawn_step(
                    state, row, jax.random.normal(own, row.loading.shape[1:], state.dtype)
                )

            later = past_design(*system, params, forcing, step, state[..., -1:])
            own = jnp.concatenate([own, later[..., 0]])
        own = own if forcing is None else own[: len(forcing)]
        return own, condition_on(prior, plan, self.noise, inputs, design)


@eqx.filter_jit
def condition_on(
    prior: AbstractPrior,
    plan: StepPlan,
    noise: Noise,
    inputs: DesignInputs,
    outputs: Float[Array, "n N p"],
) -> Conditioning:
    through_states, alphas, likelihood = covectors(Stack(prior, plan, noise, inputs, outputs))
    direct = (
        None if noise.output_coupling is None else alphas * noise.output_variance[:, None, None]
    )
    return Conditioning(noise, through_states, direct, ~jnp.isnan(outputs), likelihood)


def _draw_jointly(
    prior: AbstractPrior,
    plan: StepPlan,
    noise: Noise,
    inputs: DesignInputs,
    key: PRNGKeyArray,
    params: Array,
    forcing: Array | None,
) -> tuple[Float[Array, "m 1 n+1"], Float[Array, "n+1 N p"]]:
    """The last states and the outputs of the design's replicas and, last, the query's."""
    everyone = jnp.concatenate([inputs.params, params[None]])
    own = inputs.forcing if forcing is None else forcing
    forcings = jnp.concatenate([each_forcing(inputs), own[None]])
    schedule = jax.vmap(prior._schedule, (0, 0, None), 1)(everyone, forcings, inputs.steps)
    history = None if forcing is None else jax.vmap(inputs.history, out_axes=1)(forcings)
    coupling = noise.between(inputs, everyone, everyone)[0]
    coupling += noise.nugget * jnp.diag(jnp.ones(len(everyone)).at[-1].set(0))

    def root(matrix: Array) -> Array:
        # Not Cholesky: at a design point the matrix is singular.
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]

    shared = root(coupling)

    def step(
        state: Array, item: tuple[ReplicaStep, Array | None, PRNGKeyArray]
    ) -> tuple[Array, Array]:
        row, recent, key = item
        mixing = shared
        if recent is not None:
            mixing = root(coupling * forcing_kernel(recent[:, None], recent[None], noise.sharpness))
        shocks = einsum("ab,bc->ac", mixing, jax.random.normal(key, row.loading.shape[1:]))
        return _drawn_step(state, row, shocks)

    rows = rows_of(prior, plan, noise, everyone, schedule, inputs.steps, spare=True)
    start = jax.vmap(prior._start, out_axes=1)(everyone)[:, None]
    keys = jax.random.split(key, len(inputs.steps))
    last, outputs = jax.lax.scan(step, start, (rows, history, keys))
    return last, jnp.moveaxis(outputs, 2, 0)


def _drawn_step(
    state: Array, row: ReplicaStep, shocks: Float[Array, "n columns"]
) -> tuple[Array, Array]:
    state = small_matmul(row.transition, state) + row.push
    state += jnp.sum(row.loading * shocks[None], axis=2)[:, None]
    return state, (small_matmul(row.readout, state) + row.baseline)[:, 0]
