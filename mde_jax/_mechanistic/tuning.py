"""Tune a prior's constants and noise by the marginal likelihood of the runs."""

from collections.abc import Callable
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from .._interface import DesignInputs
from .._priors import AbstractPrior, constants_of, with_constants
from .._statistics import Descent, adam, begin, descend
from .filter import Noise, Stack, likelihood_terms
from .step import StepPlan

_RATE = 0.35
_LEAST_NUGGET = 1e-9
_LONGEST_SCALE = 100.0


def _start(prior: AbstractPrior, noise: Noise) -> dict:
    count, outputs = len(noise.warping), len(noise.floor)
    scales = jnp.broadcast_to(jnp.log(2 * noise.coupling.length_scales), (count,))
    return {
        "constants": [
            logit((c.value - c.lower) / (c.upper - c.lower)) for c in constants_of(prior)
        ],
        "scales": scales,
        "output_scales": scales,
        "warping": jnp.zeros(count),
        "mixing": jnp.zeros((count, count)),
        "noise": jnp.zeros(len(noise.matrix)),
        "output": jnp.full(outputs, -5.0, float),
        "sharpness": jnp.zeros(()),
        "nugget": jnp.full((), -6.0, float),
    }


def _build(
    free: dict, prior: AbstractPrior, noise: Noise, sizes: Array, overall: Array | float = 1.0
) -> tuple[AbstractPrior, Noise]:
    """`sizes` are the prior's misfits, and `overall` multiplies every variance."""
    pairs = zip(constants_of(prior), free["constants"], strict=True)
    prior = with_constants(
        prior, [c.lower + (c.upper - c.lower) * jax.nn.sigmoid(x) for c, x in pairs]
    )
    states, output = (
        eqx.tree_at(
            lambda coupling: coupling.length_scales,
            noise.coupling,
            1 / (jnp.exp(-free[name]) + 1 / _LONGEST_SCALE),
        )
        for name in ("scales", "output_scales")
    )
    scales, identity = states.length_scales, jnp.eye(len(noise.warping))
    return prior, Noise(
        states,
        0.95 * jnp.tanh(free["warping"] / 4),
        identity + (1 - identity) * free["mixing"] / 10 * scales[None] / scales[:, None],
        jnp.sqrt(overall) * jnp.exp(free["noise"])[:, None] * noise.matrix,
        output,
        overall * (jnp.exp(free["output"]) * sizes) ** 2,
        noise.sharpness * jnp.exp(free["sharpness"]),
        _LEAST_NUGGET + jnp.exp(2 * free["nugget"]),
        overall * 1e-12 * sizes**2,
    )


@cache
def _optimiser(steps: int) -> optax.GradientTransformation:
    return adam(_RATE, steps)


@eqx.filter_jit
def _step(
    now: Descent,
    optimiser: optax.GradientTransformation,
    system: tuple[AbstractPrior, Noise, Array],
    plan: StepPlan,
    inputs: DesignInputs,
    outputs: Array,
) -> tuple[Descent, Array]:
    start = _start(*system[:2])

    def loss(free: dict) -> tuple[Array, Array]:
        prior, noise = _build(free, *system)
        half_logdet, squares, count = likelihood_terms(Stack(prior, plan, noise, inputs, outputs))
        # The overall size of the noise has a closed form. A weak pull towards the start keeps
        # what the runs do not determine from drifting.
        overall = squares / count + 1e-30
        drift = optax.tree.norm(optax.tree.sub(free, start), squared=True)
        return half_logdet + count / 2 * jnp.log(overall) + drift / 18, overall

    return descend(optimiser, loss, now)


def tune(
    prior: AbstractPrior,
    noise: Noise,
    plan: StepPlan,
    inputs: DesignInputs,
    outputs: Float[np.ndarray, "n N p"],
    sizes: Float[np.ndarray, " p"],
    steps: int,
    tick: Callable[[], object],
) -> tuple[AbstractPrior, Noise]:
    optimiser, system = _optimiser(steps), (prior, noise, jnp.asarray(sizes))
    now, overall = begin(optimiser, _start(prior, noise)), 1.0
    for _ in range(steps):
        least = now.least
        now, scale = _step(now, optimiser, system, plan, inputs, jnp.asarray(outputs))
        overall = scale if now.least < least else overall
        tick()
    if not np.isfinite(now.least):
        raise ValueError(
            "The runs' likelihood or its gradient is not finite. Check that `coupling` and the "
            "prior have finite derivatives, also between equal points and at empty states."
        )
    return _build(now.best, *system, overall)
