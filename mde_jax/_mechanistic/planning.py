"""Look at a prior over the design, refuse it if it cannot work, and plan its steps."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import TAYLOR_REACH, entries, fingerprint, solve_matrix
from .._base import MAX_STACKED_STATES, MAX_WORKING_BYTES, require_at_most
from .._interface import DesignInputs
from .._priors import AbstractPrior, Coupling, ODEPrior, check_reference
from .._runs import Runs
from .discretise import choose_rule
from .step import MOST_STATES_UNROLLED, StepPlan, dense_steps

_SAMPLED_STEPS = 32
_MOST_GROWTH = 1e10  # past this, rounding errors grow to the size of the outputs
_LARGEST_SERIES_NORM = 3.0


class StepChoice(NamedTuple):
    plan: StepPlan
    state_scale: Float[np.ndarray, " m"]
    response: Float[np.ndarray, "n N p"]  # of the prior alone

    def share_for(self, misfits: Float[np.ndarray, " p"]) -> float:
        """Noise, as a share of the states' sizes, that is of the order of the prior's misfit."""
        sizes = np.sqrt((self.response**2).mean(axis=(0, 1)))
        return float(np.exp(np.log(misfits / np.maximum(sizes, misfits)).mean()))


def each_forcing(inputs: DesignInputs) -> Float[Array, "n N k"]:
    return jnp.broadcast_to(inputs.forcing, (len(inputs.params), *inputs.forcing.shape[-2:]))


def check_prior(prior: AbstractPrior, inputs: DesignInputs, runs: Runs) -> int:
    """The number of states, once shapes alone show that the prior fits the runs."""
    if not isinstance(prior, AbstractPrior):
        raise TypeError(
            f"`prior` is a {type(prior).__name__}; give a Prior, LinearPrior or ODEPrior."
        )

    def shapes(params: Any, forcing: Any) -> tuple[Array, Array]:
        schedule = prior._schedule(params, forcing, inputs.steps)
        step = prior._step(params, jax.tree.map(lambda series: series[0], schedule))
        return prior._start(params), jnp.zeros(len(step.readout))

    params, forcing = inputs.params[0], inputs.forcing[0] if inputs.by_run else inputs.forcing
    if isinstance(prior, ODEPrior):
        check_reference(prior, params, len(inputs.steps))
    states = len(jax.eval_shape(prior._start, params))
    require_at_most(
        states * len(runs), MAX_STACKED_STATES, "runs x states", "Use fewer runs or states."
    )
    outputs = len(jax.eval_shape(shapes, params, forcing)[1])
    _require_in_range(lambda: shapes(np.asarray(params), np.asarray(forcing)), runs)
    if outputs != len(runs.output_names):
        raise ValueError(
            f"The prior gives {outputs} outputs, but the runs have {len(runs.output_names)}. "
            "Change its `readout` or `observe`."
        )
    require_at_most(
        outputs * len(runs), MAX_STACKED_STATES, "runs x outputs", "Use fewer runs or outputs."
    )
    # The filter's checkpoints grow with the root of the number of steps.
    side = max(states, outputs) * len(runs)
    working = 8 * 6 * side**2 * math.isqrt(len(runs.times))
    require_at_most(working, MAX_WORKING_BYTES, "bytes of working memory", "Use fewer runs.")
    return states


def _require_in_range(on_numpy: Callable[[], object], runs: Runs) -> None:
    """JAX reads past the end of an array as its last value, in silence; NumPy objects."""
    try:
        jax.eval_shape(on_numpy)
    except (AttributeError, TypeError):
        pass  # the prior needs JAX arrays, so this check cannot be made
    except IndexError as error:
        if not isinstance(error, jax.errors.JAXIndexError):
            raise ValueError(
                f"The prior reads past the runs' {len(runs.param_names)} parameters or "
                f"{len(runs.forcing_names)} forcing columns ({error}). Check its indices."
            ) from error


def survey(prior: AbstractPrior, inputs: DesignInputs, runs: Runs, tolerance: float) -> StepChoice:
    """`tolerance` is the relative error allowed in the noise integral."""
    largest, samples = map(np.asarray, _rates(prior, inputs))
    _require(np.isfinite(largest).all(axis=(1, 2)), runs, "has a NaN or infinite `drift`")
    largest = largest.max(axis=0)
    rate = max(float(abs(np.linalg.eigvals(largest)).max()), 0.2)
    modes = np.linalg.eigvals(samples)
    frequency = float(np.max(abs(modes.imag) * (abs(modes.imag) > 0.3 * abs(modes.real))))
    rule = choose_rule(1.1 * rate, frequency, 1.3 * rate, tolerance)
    steady = _is_steady(prior, inputs)
    stored = 1 if steady else rule.nodes
    require_at_most(
        8 * stored * len(largest) * len(runs) * len(runs.times),
        MAX_WORKING_BYTES // 2,
        "bytes of covectors",
        "Use fewer runs or steps, or a less stiff prior.",
    )
    reach = TAYLOR_REACH * 2 ** (rule.squarings + rule.levels + rule.halvings)
    plan = StepPlan(rule, jnp.ones(len(largest)), reach, steady, None)

    response, sizes, growth = map(np.asarray, _responses(prior, plan, inputs))
    _require(
        growth < _MOST_GROWTH,
        runs,
        f"is unstable: a disturbance grows more than {_MOST_GROWTH:g} times",
    )
    _require(np.isfinite(response).all(axis=(1, 2)), runs, "gives NaN or infinite outputs")
    scale = _state_scale(sizes)

    # With this balance the norm of every A dt in the design is below 1.3 times the rate.
    balance = np.linalg.solve(
        1.3 * rate * np.eye(len(scale)) - largest / scale[:, None] * scale, np.ones(len(scale))
    )
    degrees = None
    mild = not (steady or rule.levels or rule.halvings) and 1.6 * rate <= _LARGEST_SERIES_NORM
    if mild and len(scale) <= MOST_STATES_UNROLLED:
        reach = 1.6 * rate
        degrees = (
            _degree(reach, min(tolerance, 1e-6), len(scale)),
            _degree(reach, tolerance, len(scale)),
        )
    return StepChoice(
        StepPlan(rule, jnp.asarray(balance * scale), reach, steady, degrees), scale, response
    )


def _degree(norm: float, tolerance: float, states: int) -> int:
    return next(k for k in range(states, 99) if norm ** (k + 1) / math.factorial(k + 1) < tolerance)


def _require(fine: np.ndarray | np.bool, runs: Runs, fault: str) -> None:
    for run in np.flatnonzero(~fine)[:1]:
        raise ValueError(
            f"In run {runs.run_names[run]!r} the prior {fault}. Check its signs and units "
            "at that run's parameters."
        )


def _state_scale(sizes: Float[np.ndarray, "n 2 m"]) -> Float[np.ndarray, " m"]:
    """The initial state, as in the paper; where that is zero, the size of the mean path."""
    scale = np.ones(sizes.shape[2])
    for size in np.sqrt((sizes**2).mean(axis=0))[::-1]:
        scale = np.where(size > 0, size, scale)
    return scale


def _is_steady(prior: AbstractPrior, inputs: DesignInputs) -> bool:
    def drift(params: Array, forcing: Array) -> entries.Entries:
        schedule = prior._schedule(params, forcing, inputs.steps)
        return jax.vmap(lambda row: prior._step(params, row).drift, out_axes=None)(schedule)

    try:
        jax.eval_shape(drift, inputs.params[0], each_forcing(inputs)[0])
    except ValueError:  # vmap's way to say that the result differs from row to row
        return False
    return inputs.even


@eqx.filter_jit
def _rates(prior: AbstractPrior, inputs: DesignInputs) -> tuple[Array, Array]:
    """For each run the largest size of each entry of A dt, and A dt at some steps."""
    spaced = np.linspace(0, len(inputs.steps) - 1, _SAMPLED_STEPS).astype(int)

    def one(run: tuple[Array, Array]) -> tuple[Array, Array]:
        schedule = prior._schedule(*run, inputs.steps)
        drift = jax.vmap(lambda row: prior._step(run[0], row).drift)(schedule)
        drift = entries.stack(drift, inputs.steps) * inputs.steps[None, None]
        peaks = (
            jnp.argmax(jnp.abs(drift), axis=2).diagonal(),
            jnp.argmax(jnp.abs(drift).sum((0, 1))),
        )
        picked = jnp.concatenate([spaced, peaks[0], peaks[1][None]])
        return jnp.abs(drift).max(axis=2), jnp.moveaxis(drift[..., picked], 2, 0)

    return jax.lax.map(one, (inputs.params, each_forcing(inputs)))


@eqx.filter_jit
def _responses(
    prior: AbstractPrior, plan: StepPlan, inputs: DesignInputs
) -> tuple[Array, Array, Array]:
    def one(run: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        schedule = prior._schedule(*run, inputs.steps)
        (transition, push, _), readout, baseline = dense_steps(
            prior, plan, run[0], schedule, inputs.steps
        )
        start = prior._start(run[0])
        transition = jnp.broadcast_to(transition, (len(start), len(start), push.shape[2]))
        # The second column is the response to a small push at every step.
        push = jnp.concatenate([push, jnp.ones_like(push)], axis=1)
        states = solve_matrix(
            jnp.moveaxis(transition, 2, 0),
            jnp.moveaxis(push, 2, 0),
            jnp.stack([start, 0 * start], 1),
        )
        path, disturbed = states[..., 0], jnp.abs(states[..., 1])
        response = (readout * path.T[None]).sum(axis=1) + baseline[:, 0]
        growth = disturbed.max() / disturbed[: len(start)].max()
        return response.T, prior._sizes(run[0], schedule, path), growth

    return jax.lax.map(one, (inputs.params, each_forcing(inputs)))


def with_code(
    inputs: DesignInputs, prior: AbstractPrior, coupling: Coupling | None
) -> DesignInputs:
    arrays, rest = eqx.partition((prior, coupling), eqx.is_array)

    def parts(arrays: Any, params: Array, forcing: Array, steps: Array) -> Any:
        prior, coupling = eqx.combine(arrays, rest)
        row = jax.tree.map(lambda series: series[0], prior._schedule(params, forcing, steps))
        near = coupling and coupling.correlation(params, 2 * params)
        return prior._start(params), prior._step(params, row), near

    shapes = (inputs.params.shape[1:], (1, inputs.forcing.shape[-1]), (1,))
    given = [jax.ShapeDtypeStruct(shape, inputs.steps.dtype) for shape in shapes]
    return dataclasses.replace(inputs, code=fingerprint(parts, arrays, *given))
