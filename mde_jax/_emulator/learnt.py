"""The learnt mechanism: an ensemble of networks, conditioned on the runs without a clock."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import matmul, safe_sqrt, solve_diagonal
from .._priors import Network


class Family(eqx.Module):
    """Networks of one kind, stacked along a first axis, with their units.

    Attributes:
        columns, centre, scale: the drive is `(forcing[columns] - centre) / scale`.
        level, size: an output is `level + size * the network's`.
        share, lasting_share: the family's weight in each output, within the runs' reach and beyond.
    """

    networks: Network
    centre: Float[Array, " k"]
    scale: Float[Array, " k"]
    level: Float[Array, " p"]
    size: Float[Array, " p"]
    share: Float[Array, " p"]
    lasting_share: Float[Array, " p"]
    columns: tuple[int, ...] = eqx.field(static=True)

    def _drive(self, forcing: Float[Array, "T k"]) -> Float[Array, "T k"]:
        return (forcing[:, np.array(self.columns)] - self.centre[None]) / self.scale[None]

    def weight(self, trust: Float[Array, "T 1"]) -> Float[Array, "T p"]:
        return trust * self.share[None] + (1 - trust) * self.lasting_share[None]

    def start(self, unit: Array, rest: Float[Array, " k"]) -> Float[Array, "members 1 stores"]:
        return jax.vmap(lambda each: each.initial(unit[None], self._drive(rest[None])))(
            self.networks
        )

    def advance(
        self, state: Array, unit: Array, forcing: Array, width: Array | float
    ) -> tuple[Array, Float[Array, "members T p"]]:
        drive = self._drive(forcing)[:, None]
        one = jax.vmap(lambda each, state: each.advance(state, unit[None], drive, width))
        state, outputs = one(self.networks, state)
        return state, self.level[None, None] + self.size[None, None] * outputs[:, :, 0]


class Residuals(eqx.Module):
    """What the runs add: a Gaussian process over parameters, recent forcing and recent outputs.

    The outputs and their running means stand for the state. The kernel is 1 / (1 + r^2), between
    the features times `metric` and a few hundred `anchors` from the runs.
    """

    decay: Float[Array, " memories"]
    level: Float[Array, " p"]
    size: Float[Array, " p"]
    metric: Float[Array, " features"]
    anchors: Float[Array, "anchors features"]
    covectors: Float[Array, "anchors p"]

    def start(self) -> Float[Array, " means"]:
        return jnp.zeros(len(self.decay) * len(self.level), self.level.dtype)

    def features(
        self, means: Array, unit: Array, recent: Array, outputs: Array
    ) -> tuple[Array, Float[Array, "T features"]]:
        now, count = (outputs - self.level[None]) / self.size[None], len(self.level)
        decay = jnp.broadcast_to(jnp.repeat(self.decay, count)[None], (len(now), len(means)))
        means = solve_diagonal(decay, (1 - decay) * jnp.tile(now, len(self.decay)), means)
        fixed = jnp.broadcast_to(unit[None], (len(now), len(unit)))
        return means[-1], jnp.concatenate([fixed, recent, now, means], axis=1)

    def __call__(self, features: Float[Array, "T features"]) -> Float[Array, "T p"]:
        place = features * self.metric[None]
        squares = jnp.sum(place**2, axis=1)[:, None] + jnp.sum(self.anchors**2, axis=1)[None]
        return matmul(1 / (1 + squares - 2 * matmul(place, self.anchors.T)), self.covectors)


class Stores(NamedTuple):
    families: tuple[Array, ...]
    means: Array | None
    totals: Float[Array, "2 p"]


class Learnt(eqx.Module):
    """Inside, outputs are in an order of their own; `places` has the user's among them.

    Attributes:
        origin, summed: for a summed output the networks give each step's gain, and `origin` is
            its value at the start.
        window: the steps whose mean forcing the stores have come to rest under, if they spin up.
    """

    families: tuple[Family, ...]
    residuals: Residuals | None
    origin: Float[Array, " p"]
    summed: tuple[bool, ...] = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    window: int = eqx.field(static=True)

    def start(self, unit: Array, forcing: Float[Array, "T k"]) -> Stores:
        rest = jnp.mean(forcing[: max(self.window, 1)], axis=0)
        return Stores(
            tuple(family.start(unit, rest) for family in self.families),
            None if self.residuals is None else self.residuals.start(),
            jnp.stack([self.origin, 0 * self.origin]),
        )

    def advance(
        self,
        state: Stores,
        unit: Array,
        forcing: Array,
        recent: Array,
        trust: Array,
        width: Array | float,
    ) -> tuple[Stores, Float[Array, "T p"], Float[Array, "T p"]]:
        """The stores, the outputs, and the members' standard deviation about them.

        `trust`, `(T, 1)`, falls from 1 to 0 as a query leaves the runs' reach.
        """
        pairs = zip(self.families, state.families, strict=True)
        stores, members = zip(*(f.advance(s, unit, forcing, width) for f, s in pairs), strict=True)

        def weighed(parts: tuple[Array, ...] | list[Array]) -> Array:
            pairs = zip(self.families, parts, strict=True)
            # Term by term: a reduction over so few members takes longer than they do.
            return sum(f.weight(trust) / len(x) * sum(x[1:], x[0]) for f, x in pairs)  # pyright: ignore[reportReturnType]

        mean, means, totals = weighed(members), state.means, state.totals
        spread = safe_sqrt(weighed([(each - mean[None]) ** 2 for each in members]))
        if self.residuals is not None and means is not None:
            means, features = self.residuals.features(means, unit, recent, mean)
            # It has learnt the misses of one blend, and goes when that does.
            moved = sum(abs(each.share - each.lasting_share) for each in self.families) / 2
            mean += self.residuals(features) * (1 - (1 - trust) * jnp.minimum(4 * moved, 1)[None])
        both = jnp.stack([mean, spread], axis=1)
        if any(self.summed):
            sums = totals[None] + jnp.cumsum(both, axis=0)
            both, totals = jnp.where(np.array(self.summed)[None, None], sums, both), sums[-1]
        both = both[:, :, np.array(self.places)]
        return Stores(stores, means, totals), both[:, 0], both[:, 1]
