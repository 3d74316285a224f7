"""The paper's emulator: a prior whose noise is conditioned on the design."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._algebra import einsum, small_matmul
from .._priors import AbstractPrior
from .filter import Noise, Row, Stack, covectors, rows_of
from .inputs import Inputs, likeness
from .planning import each_forcing
from .step import Covectors, Plan, Pull, mean_outputs
from .variance import Table, whole_tables


class Mechanism(eqx.Module):
    """A prior with its noise, conditioned. A `forcing` of None is the design's own."""

    noise: Noise
    covectors: Covectors
    output_covectors: Float[Array, "p n N"] | None
    present: Bool[Array, "n N p"]
    log_likelihood: Float[Array, ""]

    def mean(
        self, prior: AbstractPrior, plan: Plan, inputs: Inputs, params: Array, forcing: Array | None
    ) -> Float[Array, "N p"]:
        weights, direct = (k[0] for k in self.noise.between(inputs, params[None], inputs.params))
        fading = None
        if forcing is None:
            forcing = inputs.forcing
        elif inputs.by_run:
            alike = self.noise.towards(inputs, forcing).T
            weights, direct = weights[:, None] * alike, direct[:, None] * alike
        else:
            fading = self.noise.towards(inputs, forcing)[:, 0]
        pull = Pull(self.covectors, weights, fading)
        mean = mean_outputs(prior, plan, params, forcing, inputs.steps, pull)
        if self.output_covectors is None:
            return mean
        return mean + pull._replace(weights=direct).summed(self.output_covectors).T

    def stack(self, prior: AbstractPrior, plan: Plan, inputs: Inputs) -> Stack:
        """The design without its values, which no variance depends on."""
        return Stack(prior, plan, self.noise, inputs, jnp.where(self.present, 0.0, jnp.nan))

    def deviation(
        self,
        prior: AbstractPrior,
        plan: Plan,
        inputs: Inputs,
        key: PRNGKeyArray,
        params: Array,
        forcing: Array | None,
    ) -> Float[Array, "N p"]:
        """A draw of the posterior about its mean: the emulator's error on a draw of the prior."""
        drawn = _draw_jointly(prior, plan, self.noise, inputs, key, params, forcing)
        design = jnp.where(self.present, drawn[:-1], jnp.nan)
        twin = condition_mechanism(prior, plan, self.noise, inputs, design)
        return drawn[-1] - twin.mean(prior, plan, inputs, params, forcing)


@eqx.filter_jit
def condition_mechanism(
    prior: AbstractPrior, plan: Plan, noise: Noise, inputs: Inputs, outputs: Float[Array, "n N p"]
) -> Mechanism:
    through_states, alphas, likelihood = covectors(Stack(prior, plan, noise, inputs, outputs))
    direct = (
        None if noise.output_coupling is None else alphas * noise.output_variance[:, None, None]
    )
    return Mechanism(noise, through_states, direct, ~jnp.isnan(outputs), likelihood)


@eqx.filter_jit
def variance_tables(
    mechanism: Mechanism, prior: AbstractPrior, plan: Plan, inputs: Inputs
) -> Table | None:
    """None for a record too long to hold them all."""
    stack = mechanism.stack(prior, plan, inputs)
    return whole_tables(stack) if stack.segments == 1 else None


def _draw_jointly(
    prior: AbstractPrior,
    plan: Plan,
    noise: Noise,
    inputs: Inputs,
    key: PRNGKeyArray,
    params: Array,
    forcing: Array | None,
) -> Float[Array, "n+1 N p"]:
    """The outputs of the design's replicas and, last, the query's, under the prior."""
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

    def step(state: Array, item: tuple[Row, Array | None, PRNGKeyArray]) -> tuple[Array, Array]:
        row, recent, key = item
        mixing = shared
        if recent is not None:
            mixing = root(coupling * likeness(recent[:, None], recent[None], noise.sharpness))
        shocks = einsum("ab,bc->ac", mixing, jax.random.normal(key, row.loading.shape[1:]))
        state = small_matmul(row.transition, state) + row.push
        state += jnp.sum(row.loading * shocks[None], axis=2)[:, None]
        return state, (small_matmul(row.readout, state) + row.baseline)[:, 0]

    rows = rows_of(prior, plan, noise, everyone, schedule, inputs.steps, spare=True)
    start = jax.vmap(prior._start, out_axes=1)(everyone)[:, None]
    keys = jax.random.split(key, len(inputs.steps))
    return jnp.moveaxis(jax.lax.scan(step, start, (rows, history, keys))[1], 2, 0)
