"""Coordinates in which a posterior is roughly round, for the sampler.

NUTS would find such axes itself, but only after its longest trajectories.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import qr

from ..._emulator import traits
from .constrained import linear_equalities
from .laplace import inverse_root
from .solve import Solution

_EDGE = 1e-6


class Whitening(NamedTuple):
    """Axes in the logits of the unit box, around `centre`.

    An equality is a thin sheet that the logits bend, and a sampler creeps along it. So for each
    equality one unknown follows the others, by its row of `follows`. That shear keeps volumes.
    """

    centre: Float[np.ndarray, " free"]
    axes: Float[np.ndarray, "free free"]
    follows: Float[np.ndarray, "free free"]

    def _bend(self, logits: Array) -> Array:
        origin, slope = jax.scipy.special.logit(self.centre), self.centre * (1 - self.centre)
        on_sheet = self.centre + self.follows @ (jax.nn.sigmoid(logits) - self.centre)
        straight = origin + self.follows @ (slope * (logits - origin)) / slope
        return jax.scipy.special.logit(jnp.clip(on_sheet, _EDGE, 1 - _EDGE)) - straight

    def logits(self, coordinates: Array) -> Array:
        straight = jax.scipy.special.logit(self.centre) + self.axes @ coordinates
        return straight + self._bend(straight)

    def coordinates(self, logits: Array) -> Array:
        straight = logits - self._bend(logits)
        return jnp.linalg.solve(self.axes, straight - jax.scipy.special.logit(self.centre))


def whitening_for(
    solution: Solution, chains: int, random: np.random.Generator
) -> tuple[Whitening, Float[np.ndarray, "chains free"]]:
    """With each chain's start."""
    shape, unknowns = solution.shape, solution.problem.misfit.unknowns
    # An error constant is taken as known to 20%, until the sampler learns better.
    shape = shape._replace(prior=shape.prior + unknowns.of_errors * (unknowns.width / 0.2) ** 2)
    cloud = np.clip(shape.draws(chains + 200, random), _EDGE, 1 - _EDGE)
    centre = cloud.mean(axis=0)
    slope = centre * (1 - centre)
    precision = shape.precision * np.outer(slope, slope) + np.eye(len(slope))
    support = traits(solution.problem.response.emulator).support
    follows = _followers(linear_equalities(support, unknowns, centre)[1].T, slope)
    firsts = np.clip(cloud[:chains], 1e-4, 1 - 1e-4)
    return Whitening(centre, inverse_root(precision), follows), firsts


def _followers(
    rules: Float[np.ndarray, "rules free"], room: Float[np.ndarray, " free"]
) -> Float[np.ndarray, "free free"]:
    """Those follow that have most `room` to their bounds."""
    follows = np.zeros((len(room), len(room)))
    if rules.any():
        order: Any = qr(rules * room, pivoting=True)[-1]
        chosen = order[: np.linalg.matrix_rank(rules)]
        follows[chosen] = -np.linalg.pinv(rules[:, chosen]) @ rules
        follows[:, chosen] = 0
    return follows
