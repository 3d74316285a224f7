"""Tune the kernels of an output term by marginal likelihood, sharing strength between groups."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._algebra import quick_jit
from .._priors import bend
from .optimise import minimise

MOST_DIRECTIONS = 2
_STEPS = 60
_MOST_RUNS, _ROUND = 96, 16
_ROUNDING = 1.5 * np.finfo(np.float32).eps
_LEAST_NUGGET = 1e-8
# Normal priors on the logarithms: (centre, spread of the common value, spread of a group's own).
_PRIORS = {"rates": (-1.9, 0.7, 0.65), "slopes": (-2.4, 0.7, 0.65), "nugget": (-4.5, 1.4, 1.3)}
_BEND_SPREAD, _TOWARDS_LOGARITHM = 0.33, 0.6
_DIRECTION_SPREAD = 0.2


class Kernels(NamedTuple):
    bent: Float[np.ndarray, "n d"]
    bend: Float[np.ndarray, " d"]
    directions: Float[np.ndarray, "d rank"]
    place: Float[np.ndarray, "n D"]
    rates: Float[np.ndarray, "G D"]  # 1 / (2 length scale^2)
    slopes: Float[np.ndarray, "G d"]
    product: Float[np.ndarray, ""]
    nugget: Float[np.ndarray, " G"]
    apart: Float[np.ndarray, "G n n"]  # r^2 / 2
    gram: Float[np.ndarray, "G n n"]


class Samples(NamedTuple):
    """A few columns of each group. `counts` says how many independent values each stands for."""

    values: Float[np.ndarray, "G n T"]
    counts: Float[np.ndarray, "G T"]
    present: Bool[np.ndarray, "G n"]
    importance: Float[np.ndarray, " G"]


def _kernels(xp: Any, free: dict, unit: Any, rank: Any) -> Kernels:
    """`xp` is JAX's NumPy while tuning, and NumPy itself after, which needs no compiling."""
    own = {name: xp.exp(2 * (free[name][0][None] + free[name][1])) for name in _PRIORS}
    amount = 0.95 * xp.tanh(free["bend"])
    directions = free["directions"] * (xp.arange(MOST_DIRECTIONS) < rank)[None]
    bent = bend(unit, amount[None])
    place = xp.concatenate([bent, bent @ directions], axis=1)
    rates, nugget = own["rates"] / 2, own["nugget"] + _LEAST_NUGGET
    weighted = place[None] * rates[:, None]
    sizes = xp.sum(weighted * place[None], axis=2)
    apart = sizes[:, :, None] + sizes[:, None] - 2 * xp.tensordot(weighted, place.T, 1)
    linear = xp.tensordot(bent[None] * own["slopes"][:, None], bent.T, 1)
    product = xp.exp(2 * free["product"])
    gram = 1 + linear + (1 + product * linear) / (1 + apart)
    gram += nugget[:, None, None] * xp.eye(len(unit))[None]
    return Kernels(
        bent, amount, directions, place, rates, own["slopes"], product, nugget, apart, gram
    )


def _misfit(gram: Any, values: Array, counts: Array, present: Array) -> Float[Array, ""]:
    """Minus the log-likelihood, with each column's scale at its best.

    The slope with respect to `gram` has a closed form, at a third of the cost of autodiff.
    """
    both, identity = jnp.outer(present, present), jnp.eye(len(gram))
    fixed = jax.lax.stop_gradient(gram)
    root = jnp.linalg.cholesky(jnp.where(both, fixed, identity))
    whiten = solve_triangular(root, identity, lower=True)
    inverse, values = whiten.T @ whiten, values * present[:, None]
    solved, freedom = inverse @ values, jnp.maximum(present.sum() - 1, 1)
    squares = jnp.sum(solved * values, axis=0) + 1e-100
    value = counts.sum() * jnp.log(jnp.diag(root)).sum() + freedom / 2 * counts @ jnp.log(squares)
    slope = counts.sum() * inverse - freedom * (solved * (counts / squares)[None]) @ solved.T
    return value + jnp.sum(slope * both * (gram - fixed)) / 2


@partial(quick_jit, level=None)
def _tune(unit: Float[Array, "n d"], samples: Any, rank: int, lean: Array) -> dict:
    count, groups = unit.shape[1], len(samples.values)
    sizes = {"rates": (count + MOST_DIRECTIONS,), "slopes": (count,), "nugget": ()}
    centres = {name: jnp.full(sizes[name], _PRIORS[name][0]) for name in _PRIORS}
    centres["rates"] = centres["rates"].at[count : count + MOST_DIRECTIONS].set(0.0)
    start: dict = {name: (centres[name], jnp.zeros((groups, *sizes[name]))) for name in _PRIORS}
    start["bend"], start["product"] = jnp.arctanh(_TOWARDS_LOGARITHM * lean), jnp.zeros(())
    # Zero is a stationary point of the directions, so they start just off it.
    seeds = jnp.cos(jnp.arange(count * MOST_DIRECTIONS) ** 2.0)
    start["directions"] = 0.03 * seeds.reshape(count, MOST_DIRECTIONS)

    def loss(free: dict) -> Float[Array, ""]:
        gram = _kernels(jnp, free, unit, rank).gram
        total = samples.importance @ jax.vmap(_misfit)(gram, *samples[:3])
        for name, (_, common, own) in _PRIORS.items():
            total += jnp.sum(((free[name][0] - centres[name]) / common) ** 2) / 2
            total += (
                samples.importance @ ((free[name][1] / own) ** 2).reshape(groups, -1).sum(1) / 2
            )
        total += (
            jnp.sum(((free["bend"] - start["bend"]) / _BEND_SPREAD) ** 2) / 2
            + free["product"] ** 2 / 2
        )
        return total + jnp.sum((free["directions"] / _DIRECTION_SPREAD) ** 2) / 2

    return minimise(loss, start, 0.2, _STEPS)


def some_runs(count: int) -> np.ndarray:
    """Those to tune on: more would cost their cube, and tell little more."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_RUNS])


def tune_kernels(
    unit: Float[np.ndarray, "n d"], samples: Samples, rank: int, lean: np.ndarray | None
) -> Kernels:
    """`rank` directions are learnt. `lean` is the bend that would give each its logarithm."""
    rows = some_runs(len(unit))
    # Absent runs fill up to a round number, so that a few more runs compile nothing anew.
    filled = np.resize(rows, len(rows) + -len(rows) % _ROUND)
    present = samples.present[:, filled] & (np.arange(len(filled)) < len(rows))
    weight = samples.importance + 1e-3 * samples.importance.mean() + 1e-300
    some = Samples(samples.values[:, filled], samples.counts, present, weight / weight.mean())
    free = jax.device_get(_tune(unit[filled], some, rank, 0 * unit[0] if lean is None else lean))
    return _fit_for_float32(_kernels(np, free, unit, rank), samples)


def _fit_for_float32(kernels: Kernels, samples: Samples) -> Kernels:
    """Raise the nuggets until rounding in float32 is small beside the error of a run left out."""
    both, identity = (
        samples.present[:, :, None] & samples.present[:, None],
        np.eye(len(kernels.bent)),
    )
    values = samples.values * samples.present[..., None]
    linear = np.einsum("ad,gd,bd->gab", kernels.bent, kernels.slopes, kernels.bent, optimize=True)
    rest = kernels.apart * (kernels.apart + kernels.product * abs(linear)) / (1 + kernels.apart)
    sizes = np.mean(rest**2, axis=1)
    while len(identity) <= 4 * _MOST_RUNS or kernels.nugget.min() < 1e-5:
        inverse = np.linalg.inv(np.where(both, kernels.gram, identity))
        solved = inverse @ values
        left_out = np.mean((solved / np.diagonal(inverse, 0, 1, 2)[..., None]) ** 2)
        rounding = _ROUNDING**2 * np.mean(np.einsum("gn,gnt->gt", sizes, solved**2))
        if rounding <= max(0.05**2 * left_out, 5e-6**2 * np.mean(values**2)):
            break
        more = np.maximum(4 * kernels.nugget.min() - kernels.nugget, 0)
        kernels = kernels._replace(
            nugget=kernels.nugget + more, gram=kernels.gram + more[:, None, None] * identity
        )
    return kernels
