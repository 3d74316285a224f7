"""Tune the kernels of an output term by marginal likelihood, sharing strength between groups."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._conditioning import bend
from .optimise import minimise

MOST_DIRECTIONS = 2
_STEPS = 60
_LEAST_NUGGET = 1e-8
# Normal priors on the logarithms: (centre, spread of the common value, spread of a group's own).
_PRIORS = {"rates": (-1.6, 0.7, 0.5), "slopes": (-2.0, 0.7, 0.5), "nugget": (-4.0, 1.4, 1.0)}
_BEND_SPREAD = 0.25
_DIRECTION_SPREAD = 0.2


class Kernels(NamedTuple):
    bent: Float[Array, "n d"]
    bend: Float[Array, " d"]
    directions: Float[Array, "d rank"]
    coordinates: Float[Array, "G n D"]
    rates: Float[Array, "G D"]  # 1 / (2 length scale^2)
    slopes: Float[Array, "G d"]
    nugget: Float[Array, " G"]
    gram: Float[Array, "G n n"]


class Samples(NamedTuple):
    """A few columns of each group. `counts` says how many independent values each stands for."""

    values: Float[Array, "G n T"]
    counts: Float[Array, "G T"]
    present: Bool[Array, "G n"]
    importance: Float[Array, " G"]


def _kernels(free: dict, unit: Array, extra: Array, ranks: Array) -> Kernels:
    own = {name: jnp.exp(2 * (free[name][0][None] + free[name][1])) for name in _PRIORS}
    amount, directions = 0.95 * jnp.tanh(free["bend"]), free["directions"] * ranks[None]
    bent = jax.vmap(bend, (0, None))(unit, amount)
    shared = jnp.concatenate([bent, bent @ directions], axis=1)
    coordinates = jnp.concatenate([jnp.broadcast_to(shared, (len(extra), *shared.shape)), extra], 2)
    rates, nugget = own["rates"] / 2, own["nugget"] + _LEAST_NUGGET
    weighted = coordinates * rates[:, None]
    sizes = jnp.sum(weighted * coordinates, axis=2)
    squared = sizes[:, :, None] + sizes[:, None] - 2 * weighted @ jnp.swapaxes(coordinates, 1, 2)
    gram = (
        1 + 1 / (1 + squared) + jnp.einsum("gad,bd->gab", bent[None] * own["slopes"][:, None], bent)
    )
    gram += nugget[:, None, None] * jnp.eye(len(unit))[None]
    return Kernels(bent, amount, directions, coordinates, rates, own["slopes"], nugget, gram)


def _misfit(gram: Array, values: Array, counts: Array, present: Array) -> Float[Array, ""]:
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


@jax.jit
def tune_kernels(
    unit: Float[Array, "n d"], extra: Float[Array, "G n e"], samples: Samples, rank: int
) -> Kernels:
    """`extra` are further coordinates of each group, and `rank` directions are learnt."""
    count, groups = unit.shape[1], len(extra)
    sizes = {"rates": (count + MOST_DIRECTIONS + extra.shape[2],), "slopes": (count,), "nugget": ()}
    centres = {name: jnp.full(sizes[name], _PRIORS[name][0]) for name in _PRIORS}
    centres["rates"] = centres["rates"].at[count : count + MOST_DIRECTIONS].set(0.0)
    start: dict = {name: (centres[name], jnp.zeros((groups, *sizes[name]))) for name in _PRIORS}
    start["bend"] = jnp.zeros(count)
    # Zero is a stationary point of the directions, so they start just off it.
    seeds = jnp.cos(jnp.arange(count * MOST_DIRECTIONS) ** 2.0)
    start["directions"] = 0.03 * seeds.reshape(count, MOST_DIRECTIONS)
    ranks = jnp.arange(MOST_DIRECTIONS) < rank

    def loss(free: dict) -> Float[Array, ""]:
        gram = _kernels(free, unit, extra, ranks).gram
        total = samples.importance @ jax.vmap(_misfit)(gram, *samples[:3])
        for name, (_, common, own) in _PRIORS.items():
            total += jnp.sum(((free[name][0] - centres[name]) / common) ** 2) / 2
            total += (
                samples.importance @ ((free[name][1] / own) ** 2).reshape(groups, -1).sum(1) / 2
            )
        total += jnp.sum((free["bend"] / _BEND_SPREAD) ** 2) / 2
        return total + jnp.sum((free["directions"] / _DIRECTION_SPREAD) ** 2) / 2

    return _kernels(minimise(loss, start, 0.2, _STEPS), unit, extra, ranks)
